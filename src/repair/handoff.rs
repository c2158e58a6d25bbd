//! Drops the rows and blocks of partitions that this node no longer holds.
//!
//! Every acknowledged row is already on a quorum of the new replicas. Leftover rows are pushed once
//! more only while they are too recent to undo a purged tombstone. A block's references are dropped,
//! and the block with them, only when every new replica has its own copy or none has a reference.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::Core;
use super::merkle::{DIGESTS_AT_ONCE, Direction};
use super::workers::POLL;
use crate::block::{BlockHash, BlockRefs, Holding, Reference};
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Fence, Layouts, Partition, Tenure, View};
use crate::table::messages::Digests;
use crate::table::{BACKGROUND_ROWS, Branch, Digest, Position, Rows, Schema};

impl Core {
    pub(super) fn start_handoff(self: &Arc<Self>) {
        let idle = |core: Arc<Self>| {
            let change = core.layout_change();
            async move {
                let has_leftovers = core.layouts.view().leftovers().next().is_some();
                if has_leftovers { drop(timeout(POLL, change).await) } else { change.await }
            }
        };
        self.spawn_worker("handoff", |core| async move { core.hand_off().await }, idle);
    }

    /// Whether leftover rows wait for an operator, because they may be the only copy.
    pub(super) fn awaits_salvage(&self, view: &View, partition: Partition, tenure: Tenure) -> bool {
        tenure.is_restored()
            || view.was_skipped(self.rpc.me(), tenure)
                && self.leftover_tables().any(|rows| rows.root(partition).rows > 0)
    }

    pub(super) fn automatic_leftovers(&self, view: &View) -> impl Iterator<Item = (Partition, Tenure)> {
        view.leftovers().filter(move |&(partition, tenure)| !self.awaits_salvage(view, partition, tenure))
    }

    fn leftover_tables(&self) -> impl Iterator<Item = &Arc<Rows>> {
        self.replica().tables().filter(|rows| !rows.rules.catalog)
    }

    async fn hand_off(&self) -> Result<u64> {
        let _alone = self.handing_off.lock().await;
        let (view, now, grace) = (self.layouts.view(), self.env.now(), self.settings.grace);
        let leftovers =
            self.automatic_leftovers(&view).map(|(partition, tenure)| (partition, tenure.is_recent(now, grace)));
        let time_left =
            self.automatic_leftovers(&view).filter_map(|(_, tenure)| tenure.stays_recent_for(now, grace)).min();
        // A push must end while its rows are recent, however slowly it goes. The next pass takes up what is left.
        let pass = timeout(time_left.unwrap_or(Duration::MAX), self.clear_leftovers(&view, leftovers.collect()));
        pass.await.map_or(Ok(0), |cleared| cleared.map(|(partitions, _)| partitions))
    }

    /// Pushes the rows that awaited an operator, or with `keep` false discards them. Returns how
    /// many rows the new replicas lacked.
    pub(super) async fn salvage(&self, keep: bool) -> Result<u64> {
        let _alone = self.handing_off.lock().await;
        let mut salvaged = 0;
        loop {
            let view = self.layouts.view();
            let waiting = view.leftovers().filter(|&(partition, tenure)| self.awaits_salvage(&view, partition, tenure));
            let waiting: Vec<_> = waiting.map(|(partition, _)| (partition, keep)).collect();
            if waiting.is_empty() {
                return Ok(salvaged);
            }
            let is_stuck = !waiting.iter().any(|&(partition, _)| self.can_hand_over(&view.history.replicas(partition)));
            let (done, pushed) = self.clear_leftovers(&view, waiting).await?;
            if is_stuck && done == 0 {
                return Err(Fault::Unreachable);
            }
            salvaged += pushed;
            // The new replicas are fetching the blocks.
            sleep(POLL).await;
        }
    }

    fn can_hand_over(&self, replicas: &[NodeId]) -> bool {
        replicas.contains(&self.rpc.me()) || replicas.iter().all(|&node| self.rpc.is_up(node))
    }

    /// Takes partitions, each with whether its rows may be pushed. Returns how many partitions are
    /// now done with, and how many rows their new replicas lacked.
    async fn clear_leftovers(&self, view: &View, leftovers: Vec<(Partition, bool)>) -> Result<(u64, u64)> {
        let (me, fence) = (self.rpc.me(), view.history.fence());
        let (mut closed, mut to_drop, mut by_peer) =
            (Vec::new(), Vec::new(), BTreeMap::<NodeId, Vec<Partition>>::new());
        for (partition, may_push) in leftovers {
            let replicas = view.history.replicas(partition);
            let is_empty = self.leftover_tables().all(|rows| rows.root(partition).rows == 0);
            if is_empty || (may_push && replicas.contains(&me)) {
                closed.push(partition);
            } else if self.can_hand_over(&replicas) {
                for &peer in replicas.iter().filter(|_| may_push) {
                    by_peer.entry(peer).or_default().push(partition);
                }
                to_drop.push((partition, replicas));
            }
        }
        self.close(fence, &closed).await?;
        let (mut pushed, mut done) = (0, closed.len() as u64);
        for (peer, partitions) in by_peer {
            pushed += self.compare_all(peer, Some(fence), Direction::Push, &partitions).await?;
        }
        closed.clear();
        for (partition, replicas) in to_drop {
            let mut all_dropped = true;
            for rows in self.leftover_tables().collect::<Vec<_>>() {
                // A node that holds the partition again keeps its references, and so its blocks.
                // Any that are stale reach the other replicas, whose audit releases them.
                if rows.rules.id != BlockRefs::ID || !replicas.contains(&me) {
                    all_dropped &= self.drop_rows(view, rows, partition, &replicas).await?;
                }
            }
            closed.extend(all_dropped.then_some(partition));
        }
        self.close(fence, &closed).await?;
        done += closed.len() as u64;
        Ok((done, pushed))
    }

    async fn close(&self, fence: Fence, partitions: &[Partition]) -> Result<()> {
        if partitions.is_empty() { Ok(()) } else { self.layouts.close_tenures(fence, partitions).await }
    }

    /// Returns whether none is left.
    async fn drop_rows(
        &self,
        view: &View,
        rows: &Arc<Rows>,
        partition: Partition,
        replicas: &[NodeId],
    ) -> Result<bool> {
        let (fence, mut start) = (view.history.fence(), Some(Vec::new()));
        // A node that holds the partition again cannot serve it until these rows are gone.
        let is_awaited = replicas.contains(&self.rpc.me());
        while let Some(from) = start.filter(|_| rows.root(partition).rows > 0) {
            let request = Digests {
                fence: Some(fence),
                table: rows.rules.id,
                branches: vec![Branch::root(partition)],
                start: from,
                limit: DIGESTS_AT_ONCE,
            };
            let page = self.paced_move(is_awaited, self.rpc.call(self.rpc.me(), &request)).await?;
            let mut doomed: Vec<_> =
                page.rows.into_iter().map(|(place, digest)| (place.slice(size_of::<Position>()..), digest)).collect();
            if rows.rules.id == BlockRefs::ID {
                doomed = self.only_handed_over(view, replicas, doomed).await?;
            }
            for doomed in doomed.chunks(BACKGROUND_ROWS).map(<[_]>::to_vec) {
                let rows = rows.clone();
                let drop_all = self.store.commit(0, move |txn| {
                    // A newer layout may have given the partition back.
                    Layouts::admit_as_stored(txn, fence)?;
                    doomed.iter().try_for_each(|(key, digest)| rows.remove(txn, key, *digest).map(drop))
                });
                self.paced_move(is_awaited, drop_all).await?;
            }
            start = page.next;
        }
        Ok(rows.root(partition).rows == 0)
    }

    /// Leaves out the references to blocks that a new replica may still need from here.
    async fn only_handed_over(
        &self,
        view: &View,
        replicas: &[NodeId],
        references: Vec<(Bytes, Digest)>,
    ) -> Result<Vec<(Bytes, Digest)>> {
        let hash = |key: &[u8]| Reference::from_key(key).map(|reference| reference.hash);
        let hashes = Vec::from_iter(references.iter().map(|(key, _)| hash(key)).collect::<Result<BTreeSet<_>>>()?);
        let mut answers = Vec::new();
        for &node in replicas {
            answers.push(self.blocks.holding(node, view.history.fence(), hashes.clone()).await?);
        }
        let mut free = BTreeSet::<BlockHash>::new();
        for (index, &hash) in hashes.iter().enumerate() {
            let all = |holding| answers.iter().all(|answer| answer.get(index) == Some(&holding));
            if all(Holding::Held) || all(Holding::Unreferenced) || !self.blocks.local.has(hash).await? {
                free.insert(hash);
            }
        }
        Ok(references.into_iter().filter(|(key, _)| hash(key).is_ok_and(|hash| free.contains(&hash))).collect())
    }
}
