//! Pushes this node's rows to the replicas of new layout versions, and then raises its `sync` tracker.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::StreamExt;

use super::Core;
use super::merkle::Direction;
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::{History, Partition, Tally, Tracker, partitions};

const PEERS_AT_ONCE: usize = 4;

/// The partitions that `me` must push to reach `goal`, each with a quorum that must receive it.
fn duties(history: &History, me: NodeId, goal: u64) -> Vec<(Partition, (Vec<NodeId>, usize))> {
    let mut duties = Vec::new();
    // Versions up to the one being read already have every acknowledged write.
    for target in history.live().filter(|version| (history.fence().read + 1..=goal).contains(&version.number())) {
        let older = history.live().take_while(|version| version.number() < target.number());
        for p in partitions() {
            let held = older.clone().any(|version| version.replicas(p).contains(&me));
            if held && older.clone().any(|version| version.replicas(p) != target.replicas(p)) {
                duties.push((p, history.voters(target.replicas(p), goal)));
            }
        }
    }
    duties
}

impl Core {
    pub(super) fn start_transfer(self: &Arc<Self>) {
        self.spawn_worker("layout transfer", |core| async move { core.transfer().await }, |core| core.layout_change());
    }

    /// The old replicas take turns to go first, so that the others find most rows there and do not send them again.
    async fn push(&self, history: &History, peer: NodeId, partitions: BTreeSet<Partition>) -> Result<u64> {
        let (version, me, mut pushed) = (history.read_version()?, self.rpc.me(), 0);
        let goes_first = |&p: &Partition| version.replicas(p).iter().cycle().nth(p.into()) == Some(&me);
        let (first, rest): (Vec<_>, _) = partitions.into_iter().partition(goes_first);
        for partitions in [first, rest].iter().filter(|partitions| !partitions.is_empty()) {
            pushed += self.compare_all(peer, Some(history.fence()), Direction::Push, partitions).await?;
        }
        Ok(pushed)
    }

    async fn transfer(&self) -> Result<u64> {
        let (view, me) = (self.layouts.view(), self.rpc.me());
        let history = &view.history;
        // Our own `ack` matters too: only after it do we hold every write that omitted the goal.
        let goal = history.reached(Tracker::Ack).min(history.tracked(Tracker::Ack, me));
        if goal <= history.tracked(Tracker::Sync, me) {
            return Ok(0);
        }
        let (mut by_peer, mut quorums) = (BTreeMap::<NodeId, BTreeSet<Partition>>::new(), BTreeSet::new());
        for (partition, quorum) in duties(history, me, goal) {
            view.require_serves(partition)?;
            for &peer in quorum.0.iter().filter(|&&peer| peer != me) {
                by_peer.entry(peer).or_default().insert(partition);
            }
            quorums.insert(quorum);
        }
        let push = |(peer, partitions)| async move { (peer, self.push(history, peer, partitions).await) };
        let pushes: Vec<_> = by_peer.into_iter().map(push).collect();
        let (mut tally, mut pushed) = (Tally::new(quorums.into_iter().collect()), 0);
        tally.succeed(me);
        for (peer, outcome) in
            futures_util::stream::iter(pushes).buffer_unordered(PEERS_AT_ONCE).collect::<Vec<_>>().await
        {
            match outcome {
                Ok(rows) => {
                    pushed += rows;
                    tally.succeed(peer);
                }
                Err(fault) => tally.fail(peer, fault),
            }
        }
        tally.outcome()?;
        let raise = |history: &mut History| {
            history.track(Tracker::Sync, me, goal);
            Ok(pushed)
        };
        self.layouts.update(raise).await
    }
}
