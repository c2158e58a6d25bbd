//! The coordinator: rounds of calls to replicas, counted towards quorums.

use std::cmp::Reverse;
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::messages::KeepHint;
use super::paxos::KeyLocks;
use super::{Hints, Replica};
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Layouts, Tally, View};
use crate::rpc::Rpc;

/// Each repeat takes a step of the layout, and a change has three. This allows for several at once.
const MOST_ROUNDS: usize = 12;
/// How long an answer may take, beyond the round trip, before one more replica is asked.
const PATIENCE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    #[default]
    Consistent,
    /// Reads ask one replica.
    Degraded,
    /// Reads ask one replica, and writes wait for one.
    Dangerous,
    /// Hints on other nodes count towards a write's quorum, and reads ask the replicas that are up.
    Sloppy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReadRepair {
    /// A read returns once its row is on a quorum of every live version.
    #[default]
    Blocking,
    Background,
    None,
}

#[derive(Clone, Debug)]
pub struct QuorumSettings {
    pub consistency: Consistency,
    pub read_repair: ReadRepair,
    /// For each target; 0 turns hints off.
    pub hint_cap_bytes: u64,
    /// Held by writes that have their quorum and are still on their way to slower replicas.
    pub straggler_bytes: usize,
    /// How long a conditional write keeps trying. Well inside the grace period, so that no purge can overtake it.
    pub longest_contention: Duration,
    /// Bounds the difference between two clocks, plus the time that an operation takes.
    pub longest_skew: Duration,
}

pub struct Quorums {
    pub replica: Arc<Replica>,
    pub hints: Hints,
    pub(super) settings: QuorumSettings,
    pub(super) stragglers: Arc<Semaphore>,
    pub(super) key_locks: KeyLocks,
}

impl Quorums {
    pub async fn start(replica: Arc<Replica>, settings: QuorumSettings) -> Result<Arc<Self>> {
        let hints = Hints::open(replica.store.clone(), settings.hint_cap_bytes).await?;
        let stragglers = Arc::new(Semaphore::new(settings.straggler_bytes));
        let quorums = Arc::new(Self { replica, hints, settings, stragglers, key_locks: KeyLocks::default() });
        quorums.rpc().router().serve(&quorums, |this, _, KeepHint { target, entries }| async move {
            this.hints.keep(target, entries)?.await
        });
        Ok(quorums)
    }

    pub fn env(&self) -> &Env {
        self.replica.store.env()
    }

    pub fn rpc(&self) -> &Rpc {
        &self.replica.rpc
    }

    pub fn layouts(&self) -> &Arc<Layouts> {
        &self.replica.layouts
    }

    /// Runs `round`, and again whenever it failed while the layout moved on.
    pub async fn rounds<T, F>(&self, mut round: impl FnMut(Arc<View>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut rounds_left = MOST_ROUNDS;
        loop {
            let view = self.layouts().view();
            let fence = view.history.fence();
            rounds_left -= 1;
            match round(view).await {
                Err(Fault::NoLayout) if rounds_left == MOST_ROUNDS - 1 && !self.rpc().peers().is_empty() => {
                    Box::pin(self.layouts().exchange_with_all()).await;
                }
                Err(_) if rounds_left > 0 && self.layouts().view().history.fence() != fence => {}
                outcome => return outcome,
            }
        }
    }

    /// Asks as few of `candidates` as the tally needs, in order. Asks another when one fails or is late.
    pub(super) async fn gather<T, F>(
        &self,
        tally: &mut Tally,
        candidates: Vec<NodeId>,
        ask: impl Fn(NodeId) -> F,
    ) -> Result<Vec<(NodeId, T)>>
    where
        F: Future<Output = Result<T>>,
    {
        self.gather_with(PATIENCE, tally, candidates, ask).await
    }

    /// An answer is late after `patience` and two round trips.
    pub async fn gather_with<T, F>(
        &self,
        patience: Duration,
        tally: &mut Tally,
        mut candidates: Vec<NodeId>,
        ask: impl Fn(NodeId) -> F,
    ) -> Result<Vec<(NodeId, T)>>
    where
        F: Future<Output = Result<T>>,
    {
        let mut calls = FuturesUnordered::new();
        // Those asked who are neither done nor late.
        let (mut expected, mut answers) = (Vec::new(), Vec::new());
        while !tally.is_met() {
            while !tally.is_met_with(&expected)
                && let Some(next) = candidates.iter().position(|&node| tally.would_gain(node, &expected))
            {
                let node = candidates.remove(next);
                let answer = ask(node);
                expected.push(node);
                calls.push(async move { (node, answer.await) });
            }
            let answer = if candidates.is_empty() || expected.is_empty() {
                calls.next().await
            } else {
                let slowest = expected.iter().filter_map(|&node| self.rpc().latency(node)).max().unwrap_or_default();
                let Ok(answer) = timeout(patience + 2 * slowest.min(Duration::from_millis(250)), calls.next()).await
                else {
                    expected.clear();
                    continue;
                };
                answer
            };
            let Some((node, answer)) = answer else { return Err(tally.failure()) };
            expected.retain(|&other| other != node);
            match answer {
                Ok(answer) => {
                    tally.succeed(node);
                    answers.push((node, answer));
                }
                Err(fault) => {
                    let fenced = fault == Fault::Fenced;
                    tally.fail(node, fault);
                    if fenced || tally.is_lost() {
                        return Err(tally.failure());
                    }
                }
            }
        }
        Ok(answers)
    }

    pub(super) fn nearest_first(&self, tally: &Tally) -> Vec<NodeId> {
        let mut nodes = tally.nodes();
        self.rpc().sort_by_distance(&mut nodes);
        nodes
    }

    pub(super) fn prefer_staying(&self, nodes: &mut [NodeId], tally: &Tally) {
        let peers = usize::from(nodes.first() == Some(&self.rpc().me()));
        most_seats_first(&mut nodes[peers..], tally, |node| self.rpc().latency(node));
    }
}

/// Reorders `peers`, which are nearest first. Replicas that stay through a layout change count in more of the tally's
/// quorums, and already have the rows. But one that is much further than the nearest, or silent, is not worth it.
fn most_seats_first(peers: &mut [NodeId], tally: &Tally, latency: impl Fn(NodeId) -> Option<Duration>) {
    let Some(nearest) = peers.first().and_then(|&peer| latency(peer)) else { return };
    let near = peers.iter().take_while(|&&peer| latency(peer).is_some_and(|own| own <= nearest + PATIENCE)).count();
    peers[..near].sort_by_key(|&peer| Reverse(tally.seats(peer)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_that_stays_goes_first_unless_it_is_far_or_down() {
        let [leaving, staying, joining] = [1, 2, 3].map(|number| NodeId([number; 32]));
        let tally = Tally::new(vec![(vec![leaving, staying], 2), (vec![staying, joining], 2)]);
        for (millis, first) in [(Some(5), staying), (Some(700), leaving), (None, leaving)] {
            let mut peers = [leaving, joining, staying];
            let latency = |peer| if peer == staying { millis } else { Some(1) }.map(Duration::from_millis);
            most_seats_first(&mut peers, &tally, latency);
            assert_eq!(peers[0], first, "at {millis:?} ms");
        }
    }
}
