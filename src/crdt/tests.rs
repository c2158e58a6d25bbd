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

/// Few distinct stamps and ballots, so that ties are common. Each stands for one value.
pub fn registers() -> impl Strategy<Value = Register<u64>> {
    let ballot = || prop::option::of((0..3u64, 0..2u64).prop_map(|(round, proposer)| Ballot { round, proposer }));
    (0..2u64, 0..2u64, 0..2u64, ballot(), ballot()).prop_map(|(time, writer, step, promise, accepted)| {
        let value = |code: u64| (!code.is_multiple_of(3)).then_some(code);
        let accepted = accepted.map(|ballot| {
            Box::new(Proposal { ballot, author: ballot.proposer, value: value(ballot.round * 2 + ballot.proposer) })
        });
        let stamp = Stamp { time: Time(time), writer, step };
        Register { promise, accepted, ..Register::new(stamp, value(time * 4 + writer * 2 + step)) }
    })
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
fn no_plain_write_sorts_between_a_base_and_its_successor() {
    let base = Stamp { time: Time(10), writer: 7, step: 3 };
    for (now, writer) in [(0, 0), (10, 6), (10, 8), (11, 0)] {
        let plain = Stamp::after(Stamp::default(), Time(now), writer);
        assert_eq!(plain > base, plain > base.next_step());
    }
}

#[test]
fn a_register_names_its_recent_winners_and_forgets_older_ones() {
    let ballot = Ballot { round: 1, proposer: 1 };
    let mut rows = vec![Register::<u64>::default()];
    for author in 0..20 {
        rows.push(rows[rows.len() - 1].successor(Proposal { ballot, author, value: Some(author) }));
    }
    let last = &rows[20];
    assert_eq!(last.winner_after(rows[19].stamp), Some(19));
    assert_eq!(last.winner_after(rows[4].stamp), Some(4));
    assert_eq!(last.winner_after(rows[3].stamp), None);
    assert_eq!(last.winner_after(last.stamp), None);
    assert_eq!(last.winner_after(Stamp { writer: 9, ..rows[19].stamp }), None);
}
