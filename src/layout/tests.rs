use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::crdt::Crdt;
use crate::crdt::tests::{check_merge_laws, lww, seeded};
use crate::env::Time;
use crate::fault::Fault;
use crate::id::{ClusterId, NodeId};
use crate::store::{decode, encode};

const GRACE: Duration = Duration::from_secs(100);

fn node(number: u8) -> NodeId {
    NodeId([number; 32])
}

fn role() -> Role {
    Role { zone: "z".into(), capacity: Some(1 << 30), tags: Vec::new() }
}

/// Applies a version with three replicas on exactly `members`, out of nodes 0 to 9.
fn apply(history: &mut History, members: &[u8]) {
    for number in 0..10 {
        history.staging.roles.entry(node(number)).or_default().set(Time(0), members.contains(&number).then(role));
    }
    let version = history.plan(Time(0), 3).unwrap();
    history.push(ClusterId::default(), version);
}

fn history_of(versions: &[&[u8]]) -> History {
    let mut history = History::default();
    versions.iter().for_each(|members| apply(&mut history, members));
    history
}

/// Then draws the consequences, as a node without a role would.
fn track(history: &mut History, tracker: Tracker, nodes: &[u8], number: u64) {
    nodes.iter().for_each(|&id| history.track(tracker, node(id), number));
    history.advance(node(99), 0);
}

fn stagings() -> impl Strategy<Value = Staging> {
    let roles = prop::collection::btree_map((0..3u8).prop_map(node), lww(prop::option::of(Just(role()))), 0..3);
    (0..2u64, any::<bool>(), roles, lww(prop::option::of(1..4u8))).prop_map(|(base, reverted, roles, replication)| {
        let mut staging = Staging::on(base);
        if reverted {
            staging.revert();
        }
        (staging.roles, staging.replication) = (roles, replication);
        staging
    })
}

/// What different nodes may know of one cluster, including a version that was forced beside another.
fn histories() -> impl Strategy<Value = History> {
    let mut known = vec![History::default()];
    for members in [[0, 1, 2], [1, 2, 3], [2, 3, 4]] {
        let mut next = known[known.len() - 1].clone();
        apply(&mut next, &members);
        known.push(next);
    }
    known.push(history_of(&[&[0, 1, 2], &[0, 1, 4]]));
    let steps = prop::collection::vec((0..3usize, 0..5u8, 1..4u64), 0..24);
    (prop::sample::select(known), steps, prop::option::of(0..5u8), stagings()).prop_map(
        |(mut history, steps, skipped, staging)| {
            let newest = history.fence().newest;
            for (tracker, id, number) in steps {
                track(&mut history, Tracker::ALL[tracker], &[id], number.min(newest));
            }
            skipped.into_iter().for_each(|id| history.skip(node(id), newest));
            history.staging = staging;
            history
        },
    )
}

#[test]
fn staged_changes_obey_the_merge_laws() {
    check_merge_laws(stagings());
}

#[test]
fn histories_obey_the_merge_laws() {
    check_merge_laws(histories());
}

#[test]
fn a_tracker_needs_a_quorum_of_every_older_version_and_nothing_of_the_new_one() {
    let mut history = history_of(&[&[0, 1, 2], &[3, 4, 5], &[6, 7, 8]]);
    track(&mut history, Tracker::Ack, &[0, 3, 6, 7, 8], 3);
    assert_eq!(history.reached(Tracker::Ack), 1);
    assert_eq!(history.awaited(Tracker::Ack, 2), [node(1), node(2)].into());
    track(&mut history, Tracker::Ack, &[1], 3);
    assert_eq!(history.reached(Tracker::Ack), 2);
    assert_eq!(history.awaited(Tracker::Ack, 3), [node(4), node(5)].into());
    track(&mut history, Tracker::Ack, &[4], 3);
    assert_eq!(history.reached(Tracker::Ack), 3);
}

#[test]
fn a_tracker_needs_a_quorum_in_each_partition_not_a_majority_of_the_nodes() {
    let mut history = history_of(&[&[0, 1, 2, 3, 4], &[5, 6, 7]]);
    let pair = history.live().next().unwrap().replicas(0)[..2].to_vec();
    track(&mut history, Tracker::Sync, &Vec::from_iter((0..5).filter(|&id| !pair.contains(&node(id)))), 2);
    assert_eq!(history.fence().read, 1);
    assert_eq!(Vec::from_iter(history.awaited(Tracker::Sync, 2)), pair);
}

#[test]
fn reads_move_after_sync_and_old_versions_go_after_sync_ack() {
    let mut history = history_of(&[&[0, 1, 2], &[3, 4, 5]]);
    track(&mut history, Tracker::Ack, &[0, 1, 2], 2);
    track(&mut history, Tracker::Sync, &[0], 2);
    assert_eq!(history.fence(), Fence { newest: 2, read: 1, oldest: 1 });
    track(&mut history, Tracker::Sync, &[1], 2);
    track(&mut history, Tracker::SyncAck, &[1], 2);
    assert_eq!(history.fence(), Fence { newest: 2, read: 2, oldest: 1 });
    track(&mut history, Tracker::SyncAck, &[2], 2);
    assert_eq!((history.fence().oldest, history.live().len()), (2, 1));
}

#[test]
fn skipping_dead_nodes_waits_for_every_survivor_and_only_up_to_that_version() {
    let mut history = history_of(&[&[0, 1, 2], &[2, 3, 4], &[3, 4, 5]]);
    [0, 1].into_iter().for_each(|id| history.skip(node(id), 2));
    assert_eq!(history.awaited(Tracker::Ack, 2), [node(2)].into());
    track(&mut history, Tracker::Ack, &[2, 3, 4], 3);
    assert_eq!(history.reached(Tracker::Ack), 2);
}

#[test]
fn a_replica_serves_only_senders_with_its_own_fence() {
    let fence = |newest, read, oldest| Fence { newest, read, oldest };
    let ours = fence(4, 3, 2);
    assert_eq!(ours.admit(ours), Ok(()));
    for older in [fence(3, 3, 2), fence(4, 2, 2), fence(4, 3, 1), fence(5, 2, 2)] {
        assert_eq!(ours.admit(older), Err(Fault::Fenced));
    }
    for newer in [fence(5, 3, 2), fence(4, 4, 2), fence(4, 3, 3)] {
        assert_eq!(ours.admit(newer), Err(Fault::Behind));
    }
}

#[test]
fn a_node_that_is_put_back_serves_at_once_unless_its_rows_are_too_old() {
    for (absence, serves) in [(GRACE / 4, true), (GRACE / 2, false)] {
        let mut view = View::default();
        let mut step = |now, edit: &dyn Fn(&mut History)| {
            edit(&mut view.history);
            view.follow_history(node(0), now, GRACE);
            view.serves(0)
        };
        assert!(step(Time(0), &|history| apply(history, &[0, 1, 2])));
        assert!(step(Time(0), &|history| apply(history, &[1, 2, 3])));
        assert!(!step(Time(0), &|history| Tracker::ALL.into_iter().for_each(|t| track(history, t, &[1, 2], 2))));
        assert_eq!(step(Time(0) + absence, &|history| apply(history, &[0, 1, 2])), serves);
    }
}

#[test]
fn a_node_serves_at_once_if_it_was_put_back_just_before_it_saw_its_old_version_go() {
    let mut view = View::default();
    for members in [[0, 1, 2], [1, 2, 3]] {
        apply(&mut view.history, &members);
        view.follow_history(node(0), Time(0), GRACE);
    }
    let mut elsewhere = view.history.clone();
    apply(&mut elsewhere, &[0, 1, 2]);
    Tracker::ALL.into_iter().for_each(|tracker| track(&mut view.history, tracker, &[1, 2], 2));
    view.follow_history(node(0), Time(0), GRACE);
    assert!(!view.serves(0));
    view.history.merge(elsewhere);
    view.follow_history(node(0), Time(0), GRACE);
    assert!(view.serves(0));
}

#[test]
fn a_damaged_history_is_refused_or_safe_to_use() {
    let history = history_of(&[&[0, 1, 2, 3], &[2, 3, 4, 5]]);
    let bytes = encode(&history).unwrap();
    assert_eq!(decode("a history", &bytes), Ok(history.clone()));
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x15;
        if let Some(theirs) = decode::<History>("a history", &damaged).ok().filter(|it| it.check(None).is_ok()) {
            let mut ours = history.clone();
            ours.merge(theirs);
            assert!(partitions().all(|partition| !ours.replicas(partition).is_empty()));
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_tally_is_met_or_lost_exactly_when_counting_says_so(
        sets in prop::collection::vec(prop::collection::btree_set(0..6u8, 1..5), 1..4),
        answers in prop::collection::btree_map(0..6u8, any::<bool>(), 0..7),
    ) {
        let quorums = sets.iter().map(|set| (set.iter().copied().map(node).collect(), set.len() / 2 + 1));
        let mut tally = Tally::new(quorums.collect());
        for (&id, &succeeded) in &answers {
            if succeeded { tally.succeed(node(id)) } else { tally.fail(node(id), Fault::Timeout) }
        }
        let majorities = |counts: &dyn Fn(Option<&bool>) -> bool| {
            sets.iter().all(|set| 2 * set.iter().filter(|id| counts(answers.get(id))).count() > set.len())
        };
        prop_assert_eq!(tally.is_met(), majorities(&|answer| answer == Some(&true)));
        prop_assert_eq!(tally.is_lost(), !majorities(&|answer| answer != Some(&false)));
        let silent: Vec<_> = (0..6).filter(|id| !answers.contains_key(id)).map(node).collect();
        prop_assert_eq!(tally.is_met_with(&silent), !tally.is_lost());
        prop_assert_eq!(tally.nodes().iter().any(|&id| tally.would_gain(id, &[])), !tally.is_met());
    }
}

#[test]
fn a_tally_names_the_fault_that_someone_can_act_on() {
    let cause = |faults: &[Fault]| {
        let mut tally = Tally::new(vec![((0..3).map(node).collect(), 2)]);
        (0..).zip(faults).for_each(|(id, fault)| tally.fail(node(id), fault.clone()));
        tally.outcome().unwrap_err().cause().clone()
    };
    assert_eq!(cause(&[Fault::Unreachable, Fault::DiskFull, Fault::Unreachable]), Fault::DiskFull);
    assert_eq!(cause(&[Fault::DiskFull, Fault::Fenced]), Fault::Fenced);
}
