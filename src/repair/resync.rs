//! Makes the blocks on this node's disk match its references.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::jobs::Tracked;
use super::workers::QueueWorker;
use super::{Core, Settings};
use crate::block::{
    BlockHash, BlockRefs, Garbage, Owner, Reference, Usage, ref_audits, trims, unwanted_blocks, wanted_blocks,
};
use crate::crdt::Claim;
use crate::env::Time;
use crate::fault::{Fault, Result};
use crate::store::{KeyRange, Queue, QueueId, after, decode};
use crate::table::Schema;

/// One step fetches about this much from near nodes, since clients' requests share the disk's syncs with it.
const STEP_BYTES: u64 = 1 << 20;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(512);
const MOST_REMEMBERED: usize = 10_000;
/// Lets many deletes share one trim, and spares a segment that is being filled.
const TRIM_DELAY: Duration = Duration::from_secs(2);
const PAGE: usize = 256;
/// Between looks at a parked block. Its references are usually handed over before the first.
const PARKED_DELAY: Duration = Duration::from_secs(5);

/// Absent blocks of partitions that this node has lost. If one returns with its references unchanged,
/// nothing else would ask for them again.
fn parked_blocks() -> Queue<BlockHash> {
    Queue::new(QueueId::ParkedBlocks)
}

#[derive(Default)]
pub(super) struct Missing {
    /// Wanted blocks that no reachable node could supply, with how long to wait for each.
    blocks: Mutex<BTreeMap<BlockHash, Duration>>,
    pub fetched: AtomicU64,
}

impl Missing {
    pub fn hashes(&self) -> Vec<BlockHash> {
        self.blocks.lock().keys().copied().collect()
    }

    /// When to try again: a whole multiple of the wait, so that repeats in the queue become one.
    fn retry_at(&self, hash: BlockHash, now: Time) -> Time {
        let mut blocks = self.blocks.lock();
        let wait = match blocks.len() < MOST_REMEMBERED || blocks.contains_key(&hash) {
            true => *blocks.entry(hash).and_modify(|wait| *wait = LONGEST_RETRY.min(*wait * 2)).or_insert(FIRST_RETRY),
            false => LONGEST_RETRY,
        };
        let wait = (Time(0) + wait).0;
        Time((now.0 / wait).saturating_add(1).saturating_mul(wait))
    }
}

impl Core {
    pub(super) fn start_resync(self: &Arc<Self>) {
        let fetch = QueueWorker::new("block resync", wanted_blocks, Duration::ZERO);
        self.spawn_batch_queue(fetch, Self::fetch_all);

        let parked = QueueWorker::new("parked blocks", parked_blocks, PARKED_DELAY);
        self.spawn_batch_queue(parked, Self::fetch_all);

        let remove = QueueWorker::new("block removal", unwanted_blocks, Duration::ZERO);
        self.spawn_batch_queue(remove, |core, hashes| async move {
            let count = hashes.len();
            vec![core.remove_unwanted(hashes).await.map(drop); count]
        });

        let trim = QueueWorker::new("segment trim", trims, TRIM_DELAY);
        self.spawn_batch_queue(trim, Self::trim);

        self.env.spawn(self.clone().retry_missing_when_peers_change());
    }

    async fn fetch_all(self: Arc<Self>, hashes: Vec<BlockHash>) -> Vec<Result<()>> {
        let mut outcomes = Vec::new();
        for step in hashes.chunks(self.blocks_in_a_step().await) {
            let fetched = self.paced_move(false, join_all(step.iter().map(|&hash| self.fetch_if_wanted(hash)))).await;
            outcomes.extend(fetched.into_iter().map(|outcome| outcome.map(drop)));
        }
        outcomes
    }

    /// Their sizes are not known beforehand, so those that are here stand in for them.
    async fn blocks_in_a_step(&self) -> usize {
        let Settings { block_bytes, block_memory_bytes, .. } = self.settings;
        let Usage { blocks, bytes } = self.blocks.local.usage().await.unwrap_or_default();
        let mean_bytes = bytes.checked_div(blocks).unwrap_or(block_bytes as u64).max(1);
        let stride = self.rpc.peers().into_iter().map(|peer| self.stride(peer)).max().unwrap_or(1);
        ((STEP_BYTES * stride as u64 / mean_bytes) as usize).min(block_memory_bytes / 4 / block_bytes).max(1)
    }

    async fn trim(self: Arc<Self>, garbage: Vec<Garbage>) -> Vec<Result<()>> {
        let (mut offsets, mut outcomes) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
        garbage.iter().for_each(|garbage| offsets.entry(garbage.segment).or_default().push(garbage.offset));
        for (segment, offsets) in offsets {
            outcomes.insert(segment, self.blocks.local.trim(segment, offsets).await);
        }
        garbage.iter().map(|garbage| outcomes[&garbage.segment].clone()).collect()
    }

    async fn retry_missing_when_peers_change(self: Arc<Self>) {
        let mut peers = self.rpc.watch_peers();
        while peers.changed().await.is_ok() {
            let hashes = self.missing.hashes();
            self.missing.blocks.lock().values_mut().for_each(|wait| *wait = FIRST_RETRY);
            // Each is in the queue already, so a failure here only delays it.
            drop(
                self.store
                    .commit(0, move |txn| hashes.iter().try_for_each(|hash| wanted_blocks().push(txn, txn.now(), hash)))
                    .await,
            );
        }
    }

    /// Returns whether the block was fetched. One that nobody can supply is queued again.
    pub(super) async fn fetch_if_wanted(&self, hash: BlockHash) -> Result<bool> {
        let local = &self.blocks.local;
        let serves =
            self.layouts.view().history.replicas(BlockRefs::position(&hash.0).partition()).contains(&self.rpc.me());
        let lacks = !local.has(hash).await? && !local.owners(hash, 1).await?.is_empty();
        if lacks && !serves {
            self.store.commit(0, move |txn| parked_blocks().push(txn, txn.now(), &hash)).await?;
        }
        let wanted = lacks && serves;
        // If an upload has brought the block or nothing needs it any more, a bad copy is of no use either.
        match if wanted { self.replace_block(hash).await } else { local.discard_quarantined(hash).await } {
            Ok(()) => {
                self.missing.blocks.lock().remove(&hash);
                Ok(wanted)
            }
            Err(Fault::BlockMissing) => {
                let retry = self.missing.retry_at(hash, self.env.now());
                self.store.commit(0, move |txn| wanted_blocks().push(txn, retry, &hash)).await.map(|()| false)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Stores a good copy from any node.
    pub(super) async fn replace_block(&self, hash: BlockHash) -> Result<()> {
        let (packed, _) = self.blocks.get(hash, self.settings.block_bytes).await?;
        self.blocks.local.put(packed, |_| Ok(())).await?;
        self.missing.fetched.fetch_add(1, Relaxed);
        self.blocks.local.discard_quarantined(hash).await
    }

    async fn remove_unwanted(&self, hashes: Vec<BlockHash>) -> Result<u64> {
        let local = self.blocks.local.clone();
        self.store
            .commit(0, move |txn| hashes.iter().map(|&hash| local.remove_if_unwanted(txn, hash).map(u64::from)).sum())
            .await
    }

    /// Checks every reference and every block, in case a queue has missed something.
    pub(super) async fn repair_blocks(&self, job: &Tracked<'_>) -> Result<()> {
        let refs = self.replica().table(BlockRefs::ID)?;
        job.expect(refs.count() + self.blocks.local.usage().await?.blocks);
        let (mut start, mut checked) = (Some(Vec::new()), None);
        while let Some(from) = start {
            let refs = refs.clone();
            let page = self.store.read(move |kv| {
                let (mut page, mut next) = (Vec::new(), None);
                refs.scan(kv, &KeyRange { start: from, end: None }, |visited| {
                    page.push((
                        Reference::from_key(visited.key)?,
                        decode::<Claim<Owner>>(BlockRefs::NAME, visited.row)?,
                    ));
                    next = (page.len() >= PAGE).then(|| after(visited.place));
                    Ok(next.is_none())
                })?;
                Ok((page, next))
            });
            let (page, next) = page.await?;
            start = next;
            job.advance(page.len() as u64, 0);
            let held: Vec<_> =
                page.into_iter().filter_map(|(reference, claim)| claim.held().map(|_| reference)).collect();
            // The references to one block are adjacent.
            for hash in held.iter().map(|reference| reference.hash) {
                if checked.replace(hash) != Some(hash) {
                    job.advance(0, self.paced(self.fetch_if_wanted(hash)).await?.into());
                    if self.missing.blocks.lock().contains_key(&hash) {
                        job.fail_one();
                    }
                }
            }
            // Younger references still have their first audit ahead of them.
            let (grace, now) = (self.settings.grace, self.env.now());
            let audit = move |txn: &mut crate::store::Txn| {
                held.iter()
                    .filter(|r| r.body.began() + 2 * grace < now)
                    .try_for_each(|r| ref_audits().push(txn, now - grace, r))
            };
            self.store.commit(0, audit).await?;
        }
        let mut last = None;
        loop {
            let hashes = self.blocks.local.list(last, PAGE).await?;
            let Some(&end) = hashes.last() else { break };
            last = Some(end);
            job.advance(hashes.len() as u64, self.paced(self.remove_unwanted(hashes)).await?);
        }
        self.trim_all().await
    }

    /// Frees bytes that were appended but never indexed, as a crash can leave them.
    pub(super) async fn trim_all(&self) -> Result<()> {
        let mut garbage =
            self.blocks.local.segments().await?.into_iter().map(|segment| Garbage { segment, offset: None });
        self.store.commit(0, move |txn| garbage.try_for_each(|garbage| trims().push(txn, txn.now(), &garbage))).await
    }
}
