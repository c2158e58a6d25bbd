//! Decides when, and with whom, to compare Merkle trees.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::Core;
use super::merkle::Direction;
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::{Fence, Partition, View, partitions};

/// Every node compares its buckets and keys with one peer this often. It takes one small call.
const CATALOG_INTERVAL: Duration = Duration::from_secs(2);
/// Hints are cheaper, so a peer that returns gets those first.
const HEAD_START_FOR_HINTS: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(3);

impl Core {
    pub(super) fn start_anti_entropy(self: &Arc<Self>) {
        self.env.spawn(self.clone().keep_catalog_in_step());
        if self.settings.anti_entropy {
            self.env.spawn(self.clone().keep_tables_in_step());
        }
    }

    /// The partitions that this node serves and `peer` holds too.
    pub(super) fn shared_partitions(&self, view: &View, peer: NodeId) -> Vec<Partition> {
        let holds =
            |&p: &Partition| view.serves(p) && view.history.live().any(|version| version.replicas(p).contains(&peer));
        partitions().filter(holds).collect()
    }

    /// Returns how many rows were repaired, on either side.
    pub(super) async fn sync_with(&self, peer: NodeId) -> Result<u64> {
        self.quorums
            .rounds(|view| async move {
                self.compare_all(
                    peer,
                    Some(view.history.fence()),
                    Direction::Both,
                    &self.shared_partitions(&view, peer),
                )
                .await
            })
            .await
    }

    /// Syncs with each peer when it comes up, when the layout settles, and on a timer.
    async fn keep_tables_in_step(self: Arc<Self>) {
        let (mut next, mut fence) = (BTreeMap::<NodeId, Instant>::new(), Fence::default());
        let mut peers = self.rpc.watch_peers();
        loop {
            let (layout_change, view) = (self.layout_change(), self.layouts.view());
            if view.history.live().len() == 1 && std::mem::replace(&mut fence, view.history.fence()) != fence {
                next.clear();
            }
            let up = peers.borrow_and_update().clone();
            next.retain(|peer, _| up.contains(peer));
            for peer in up {
                let due = next.entry(peer).or_insert_with(|| Instant::now() + self.env.jitter(HEAD_START_FOR_HINTS));
                if *due <= Instant::now() && fence != Fence::default() {
                    let synced = self.step("merkle sync", self.sync_with(peer)).await;
                    *due = Instant::now()
                        + self.env.jitter(if synced.is_ok() { self.settings.sync_interval } else { RETRY });
                }
            }
            let soonest = next.values().min().copied().filter(|_| fence != Fence::default());
            tokio::select! {
                biased;
                Ok(()) = peers.changed() => {}
                () = layout_change => {}
                () = sleep_until(soonest.unwrap_or_else(Instant::now)), if soonest.is_some() => {}
            }
        }
    }

    /// Brings a revocation to a node within moments of its return.
    async fn keep_catalog_in_step(self: Arc<Self>) {
        let (mut peers, mut seen) = (self.rpc.watch_peers(), Vec::new());
        loop {
            let up = peers.borrow_and_update().clone();
            if self.layouts.view().history.cluster().is_some() {
                let chosen = up.get(self.env.random_u64() as usize % up.len().max(1));
                let due = up.iter().filter(|&peer| !seen.contains(peer) || Some(peer) == chosen);
                let syncs: Vec<_> = due
                    .map(|&peer| self.step("catalog sync", self.compare_all(peer, None, Direction::Both, &[0])))
                    .collect();
                // A failure is on the worker's status, and the timer tries again.
                futures_util::future::join_all(syncs).await;
                seen = up;
            }
            tokio::select! {
                biased;
                Ok(()) = peers.changed() => {}
                () = sleep(self.env.jitter(CATALOG_INTERVAL)) => {}
            }
        }
    }
}
