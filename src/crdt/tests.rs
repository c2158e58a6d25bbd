//! The merge laws, and the helpers with which other modules check them for their own CRDTs.

use std::collections::BTreeMap;
use std::fmt::Debug;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;
use crate::env::Time;

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0xCA4_9047), failure_persistence: None, ..Config::default() }
}

pub fn check_merge_laws<T: Crdt + Clone + PartialEq + Debug>(values: impl Strategy<Value = T>) {
    let join = |a: &T, b: &T| {
        let mut merged = a.clone();
        merged.merge(b.clone());
        merged
    };
    let outcome = TestRunner::new(seeded(1000)).run(&prop::collection::vec(values, 3), |drawn| {
        let (a, b, c) = (&drawn[0], &drawn[1], &drawn[2]);
        prop_assert_eq!(&join(a, a), a, "idempotent");
        prop_assert_eq!(join(a, b), join(b, a), "commutative");
        prop_assert_eq!(join(&join(a, b), c), join(a, &join(b, c)), "associative");
        Ok(())
    });
    outcome.unwrap();
}

/// Few distinct ballots, so that ties are common. Each stands for one value.
fn with_acceptor(rows: impl Strategy<Value = Register<u64>>) -> impl Strategy<Value = Register<u64>> {
    let ballot = || prop::option::of((1..3u64, 0..2u64).prop_map(|(round, proposer)| Ballot { round, proposer }));
    (rows, ballot(), ballot()).prop_map(|(row, promise, accepted)| {
        let proposal = |ballot: Ballot| {
            let value = Some(ballot.round * 2 + ballot.proposer);
            Proposal { ballot, author: Author::default(), stamp: Stamp::default(), value, vacant: None }
        };
        Register { promise, accepted: accepted.map(|ballot| Box::new(proposal(ballot))), ..row }
    })
}

/// Few distinct stamps, so that ties are common. Each stands for one value.
fn registers() -> impl Strategy<Value = Register<u64>> {
    with_acceptor((0..2u64, 0..2u64, 0..2u64).prop_map(|(time, writer, step)| {
        let code = time * 4 + writer * 2 + step;
        Register::new(Stamp { time: Time(time), writer, step }, (!code.is_multiple_of(3)).then_some(code))
    }))
}

/// The life of one key: what comes before its vacant marker, the marker, and what may follow it.
struct Purged {
    before: Vec<Register<u64>>,
    marker: Register<u64>,
    after: Vec<Register<u64>>,
}

fn purged_key() -> Purged {
    let create = |base: &Register<u64>, now| {
        base.successor(Proposal { value: Some(now), vacant: None, ..base.vacancy(Time(now)) })
    };
    let plain = |time, value| Register::new(Stamp { time: Time(time), writer: 1, step: 0 }, value);
    let seen_missing = |now| Register { promise: None, ..Register::default().promising(Ballot::default(), Time(now)) };
    let tombstone = plain(20, None);
    let marker = tombstone.successor(tombstone.vacancy(Time(30)));
    Purged {
        before: vec![seen_missing(5), create(&Register::default(), 5), plain(10, Some(10)), tombstone],
        after: vec![
            seen_missing(40),
            seen_missing(41),
            create(&Register::default(), 40),
            create(&marker, 41),
            plain(50, Some(50)),
        ],
        marker,
    }
}

pub fn lww<T: Default + Debug>(values: impl Strategy<Value = T>) -> impl Strategy<Value = Lww<T>> {
    (0..4u64, values).prop_map(|(time, value)| {
        let mut lww = Lww::default();
        lww.set(Time(time), value);
        lww
    })
}

#[test]
fn registers_obey_the_merge_laws() {
    check_merge_laws(registers());
}

#[test]
fn last_writer_wins_obeys_the_merge_laws() {
    check_merge_laws(lww(0..3u8));
}

#[test]
fn claims_obey_the_merge_laws() {
    check_merge_laws(prop_oneof![Just(Claim::Held("owner")), Just(Claim::Released)]);
}

#[test]
fn maps_options_and_maxima_obey_the_merge_laws() {
    check_merge_laws(0..5u64);
    check_merge_laws(prop::option::of(registers()));
    check_merge_laws::<BTreeMap<u8, u64>>(prop::collection::btree_map(0..4u8, 0..4u64, 0..4));
}

#[test]
fn an_edit_wins_even_when_the_clock_went_back() {
    let mut first = Lww::default();
    first.set(Time(100), "b");
    let mut second = first.clone();
    second.set(Time(5), "a");
    first.merge(second);
    assert_eq!(first.value, "a");
}

#[test]
fn a_vacant_marker_obeys_the_merge_laws_with_what_precedes_it_and_with_what_follows_it() {
    let Purged { before, marker, after } = purged_key();
    // Paxos chooses one of the two creations, so they never meet.
    let one_creation = |skipped: usize| {
        after.iter().enumerate().filter(|(at, _)| *at != skipped).map(|(_, row)| row.clone()).collect()
    };
    for mut rows in [before, one_creation(2), one_creation(3)] {
        rows.push(marker.clone());
        check_merge_laws(with_acceptor(prop::sample::select(rows)));
    }
}

#[test]
fn a_vacant_marker_overrides_the_past_and_yields_to_every_new_value() {
    let Purged { before, marker, after } = purged_key();
    let promised = |row: Register<u64>| Register { promise: Some(Ballot { round: 1, proposer: 1 }), ..row };
    for row in before {
        let mut merged = promised(row);
        merged.merge(marker.clone());
        assert_eq!(merged, marker);
    }
    for row in after.into_iter().map(promised) {
        let mut merged = marker.clone();
        merged.merge(row.clone());
        assert_eq!((merged.value, merged.promise), (row.value, row.promise));
    }
}

#[test]
fn no_plain_write_sorts_between_a_base_and_its_successor() {
    let bases = [Register::<u64>::new(Stamp { time: Time(10), writer: 7, step: 3 }, None), Register::default()];
    for base in bases {
        for (now, writer) in [(0, 0), (10, 6), (10, 8), (11, 0)] {
            let plain = Stamp::after(Stamp::default(), Time(now), writer);
            assert_eq!(plain > base.stamp, plain > base.next_stamp(Time(99)));
        }
    }
}

#[test]
fn a_writer_learns_whether_it_won_however_many_writes_follow() {
    let step = |base: &Register<u64>, node, operation| {
        base.successor(Proposal {
            author: Author { node, operation },
            value: Some(0),
            vacant: None,
            ..base.vacancy(Time(1))
        })
    };
    let base = Register::default();
    let first = step(&base, 1, 1);
    let last = (0..100).fold(first.clone(), |row, operation| step(&row, 2, operation));
    assert_eq!(last.was_won_by(Author { node: 1, operation: 1 }, &base), Some(true));
    assert_eq!(last.was_won_by(Author { node: 1, operation: 2 }, &first), Some(false));
    assert_eq!(last.was_won_by(Author { node: 3, operation: 1 }, &base), Some(false));

    let overwritten = Register::<u64>::new(Stamp::after(last.stamp, Time(5), 9), None);
    assert_eq!(overwritten.was_won_by(Author { node: 1, operation: 1 }, &base), None);
    let crowded = (10..30).fold(last, |row, node| step(&row, node, 0));
    assert_eq!(crowded.was_won_by(Author { node: 1, operation: 1 }, &base), None);
}
