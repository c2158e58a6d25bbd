//! The bounds that are explored. With `--nocapture`, each prints its number of states.

use stateright::{Checker, HasDiscoveries, Model};

use super::history::{OLD, PLAIN, Requests, Value};
use super::{Flaw, PROMISES, Scenario, Start};

const ONE: [bool; 3] = [true, false, false];
const ONE_AND_PLAIN: [bool; 3] = [true, false, true];
const TWO_AND_PLAIN: [bool; 3] = [true; 3];

/// Two writers with `If-None-Match: *`, and one ballot each. A plain writer deletes.
const CREATE: Scenario = Scenario {
    start: Start::Missing,
    requests: Requests { expected: None, plain: None },
    writers: [true, true, false],
    ballots: 1,
    purges: 0,
    delays: 0,
    syncs: false,
    replacement: false,
    flaw: None,
    sights: &[],
};
const CREATE_OR_PUT: Requests = Requests { expected: None, plain: Some(PLAIN as Value) };
const SWAP: Scenario =
    Scenario { start: Start::Value, requests: Requests { expected: Some(OLD), ..CREATE_OR_PUT }, ..CREATE };
const PURGE: Scenario = Scenario { start: Start::Tombstone, purges: 1, ..CREATE };
const HALF_DONE: Scenario = Scenario { start: Start::Dropping, ..PURGE };
const LONE: Scenario = Scenario { start: Start::LoneTombstone, writers: ONE, ..PURGE };

fn holds(scenario: Scenario, sights: &'static [&'static str]) {
    let checker = Scenario { sights, ..scenario }.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    println!("{}: {} states", std::thread::current().name().unwrap_or_default(), checker.unique_state_count());
    PROMISES.iter().for_each(|(promise, _)| checker.assert_no_discovery(promise));
    checker.assert_properties();
}

fn breaks(scenario: Scenario, flaw: Flaw, promise: &'static str) {
    let checker = Scenario { flaw: Some(flaw), ..scenario }.checker();
    checker.finish_when(HasDiscoveries::AnyOf([promise].into())).spawn_dfs().join().assert_any_discovery(promise);
}

#[test]
fn two_writers_that_retry_have_one_winner() {
    holds(Scenario { ballots: 2, ..SWAP }, &["a win and a 412", "a 409", "a proposal is carried on"]);
}

#[test]
fn two_writers_are_linearizable_with_a_plain_one() {
    holds(Scenario { writers: TWO_AND_PLAIN, ..SWAP }, &["a plain write passes a winner", "an unknown outcome"]);
}

#[test]
fn two_creators_have_one_winner_whatever_is_synced() {
    holds(Scenario { syncs: true, ..CREATE }, &["a win and a 412", "a proposal is carried on"]);
}

#[test]
fn two_creators_have_one_winner_when_a_replica_is_replaced() {
    holds(Scenario { replacement: true, ..CREATE }, &["a win after a replacement"]);
}

#[test]
fn two_creators_have_one_winner_in_a_half_done_purge() {
    holds(HALF_DONE, &["the marker and a missing row are both bases", "a newborn value meets the marker"]);
}

#[test]
fn a_creator_is_linearizable_with_a_delete_in_a_half_done_purge() {
    holds(Scenario { writers: ONE_AND_PLAIN, syncs: true, ..HALF_DONE }, &["a plain write passes a winner"]);
}

#[test]
fn a_creator_may_meet_a_purge_at_any_stage() {
    holds(Scenario { writers: ONE, syncs: true, ..PURGE }, &["a marker takes a full ballot", "the row is gone"]);
}

#[test]
fn a_creator_that_retries_may_meet_the_purge_of_a_lone_tombstone() {
    holds(Scenario { ballots: 2, ..LONE }, &["an unknown outcome", "the row is gone"]);
}

#[test]
#[ignore = "a larger bound"]
fn a_late_message_may_meet_the_purge_of_a_lone_tombstone() {
    holds(Scenario { delays: 1, ..LONE }, &["the row is gone"]);
}

#[test]
fn a_late_message_may_meet_a_half_done_purge() {
    holds(Scenario { writers: ONE, delays: 1, syncs: true, ..HALF_DONE }, &["a newborn value meets the marker"]);
}

#[test]
#[ignore = "a larger bound"]
fn a_creator_and_a_plain_writer_may_meet_a_purge_at_any_stage() {
    holds(Scenario { writers: ONE_AND_PLAIN, requests: CREATE_OR_PUT, ..PURGE }, &["a plain write passes a winner"]);
}

#[test]
fn a_purge_without_a_marker_gives_two_winners() {
    breaks(HALF_DONE, Flaw::NoMarker, "one winner");
}

#[test]
fn a_ballot_without_a_prepare_gives_two_winners() {
    breaks(CREATE, Flaw::NoPrepare, "one winner");
}

#[test]
fn a_sync_without_acceptor_state_gives_two_winners() {
    breaks(Scenario { replacement: true, ..CREATE }, Flaw::AcceptorLeftOutOfSync, "one winner");
}

#[test]
fn a_marker_that_is_not_dated_ahead_lets_a_deleted_value_return() {
    breaks(Scenario { delays: 1, ..LONE }, Flaw::MarkerDatedNow, "linearizable");
}

#[test]
fn a_retry_across_a_new_marker_blocks_the_key_for_good() {
    breaks(Scenario { ballots: 2, ..LONE }, Flaw::RetryAcrossMarker, "an accepted proposal can replace its row");
}
