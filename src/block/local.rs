//! The blocks on this node's disk, and the index that finds them.
//!
//! | key in `Space::Blocks` | value |
//! |---|---|
//! | `b`, hash | extent |
//! | `s`, segment, offset | hash, length |
//!
//! A block's bytes are durable before its index entry is written. Bytes that the index does not
//! name are garbage, and trimming their segment gives the space back.

mod check;
mod trim;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::codec::Codec;
use super::segments::Segments;
use super::{BlockHash, BlockRefs, BodyId, MAX_BLOCK_BYTES, Owner, Packed, Reference};
use crate::crdt::Claim;
use crate::env::Started;
use crate::fault::{Fault, Result};
use crate::store::{KeyRange, Queue, QueueId, Room, SegmentId, Space, Step, Store, Txn, Volume, decode, encode};
use crate::table::{Rows, Schema};
pub use check::forget_vanished;
pub use trim::{Garbage, trims};

const USAGE_RECORD: &str = "block usage";

/// Blocks that have a held reference and may be missing here.
pub fn wanted_blocks() -> Queue<BlockHash> {
    Queue::new(QueueId::WantedBlocks)
}

/// Blocks that are here and may have lost their last reference.
pub fn unwanted_blocks() -> Queue<BlockHash> {
    Queue::new(QueueId::UnwantedBlocks)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Extent {
    segment: SegmentId,
    offset: u64,
    length: u32,
    codec: Codec,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Usage {
    pub blocks: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Good {
        bytes: usize,
    },
    Absent,
    /// It was damaged. It is now set aside, and wanted from a peer.
    Quarantined,
}

fn block_slot(hash: BlockHash) -> Vec<u8> {
    [b"b", &hash.0[..]].concat()
}

fn segment_prefix(segment: SegmentId) -> Vec<u8> {
    [b"s", &segment.to_be_bytes()[..]].concat()
}

fn segment_slot(segment: SegmentId, offset: u64) -> Vec<u8> {
    [&segment_prefix(segment)[..], &offset.to_be_bytes()].concat()
}

fn discard(txn: &mut Txn, Extent { segment, offset, .. }: Extent) -> Result<()> {
    trims().push(txn, txn.now(), &Garbage { segment, offset: Some(offset) })
}

pub(super) fn is_stored(txn: &Txn, hash: BlockHash) -> Result<bool> {
    Ok(txn.get(Space::Blocks, &block_slot(hash))?.is_some())
}

fn extent_in(txn: &Txn, hash: BlockHash) -> Result<Option<Extent>> {
    txn.get(Space::Blocks, &block_slot(hash))?.map(|bytes| decode("the block index", &bytes)).transpose()
}

/// Points the index at `new`, or at nothing. Returns whether there was a block before.
fn set_extent(txn: &mut Txn, hash: BlockHash, new: Option<Extent>) -> Result<bool> {
    let usage = txn.get(Space::State, USAGE_RECORD.as_bytes())?.map(|bytes| decode(USAGE_RECORD, &bytes));
    let mut usage: Usage = usage.transpose()?.unwrap_or_default();
    let old = extent_in(txn, hash)?;
    if let Some(old) = old {
        txn.delete(Space::Blocks, block_slot(hash));
        txn.delete(Space::Blocks, segment_slot(old.segment, old.offset));
        discard(txn, old)?;
        usage = Usage { blocks: usage.blocks.saturating_sub(1), bytes: usage.bytes.saturating_sub(old.length.into()) };
    }
    if let Some(new) = new {
        txn.put(Space::Blocks, block_slot(hash), encode(&new)?);
        txn.put(Space::Blocks, segment_slot(new.segment, new.offset), encode(&(hash, new.length))?);
        usage = Usage { blocks: usage.blocks.saturating_add(1), bytes: usage.bytes.saturating_add(new.length.into()) };
    }
    txn.put(Space::State, USAGE_RECORD.into(), encode(&usage)?);
    Ok(old.is_some())
}

fn read_extent(volume: &dyn Volume, hash: BlockHash, extent: Extent) -> Result<Packed> {
    let bytes = volume.read(extent.segment, extent.offset, MAX_BLOCK_BYTES.min(extent.length as usize))?;
    Ok(Packed { hash, codec: extent.codec, bytes })
}

pub struct LocalBlocks {
    store: Store,
    volume: Arc<dyn Volume>,
    segments: Segments,
    refs: Arc<Rows>,
    corrupt: AtomicU64,
}

impl LocalBlocks {
    pub fn new(store: Store, volume: Arc<dyn Volume>, refs: Arc<Rows>) -> Arc<Self> {
        Arc::new(Self {
            segments: Segments::new(store.env().clone(), volume.clone()),
            store,
            volume,
            refs,
            corrupt: 0.into(),
        })
    }

    pub async fn usage(&self) -> Result<Usage> {
        Ok(self.store.load(USAGE_RECORD).await?.unwrap_or_default())
    }

    /// How many were quarantined since the node started.
    pub fn corrupt_blocks(&self) -> u64 {
        self.corrupt.load(Relaxed)
    }

    pub async fn room(&self) -> Result<Room> {
        let volume = self.volume.clone();
        self.store.env().blocking(move || volume.room()).await
    }

    /// Stores a block, in one transaction with `also`. A good copy that is already here stays where it
    /// is, since snapshots of the index name that place. One that has rotted is replaced.
    pub async fn put(
        self: &Arc<Self>,
        packed: Packed,
        also: impl FnOnce(&mut Txn) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (this, hash) = (self.clone(), packed.hash);
        let Some(extent) = self.good_copy(&packed).await? else { return self.append(packed, also).await };
        let keep = self.store.commit(0, move |txn| {
            // It may have been removed while we read it.
            if extent_in(txn, hash)? != Some(extent) {
                return Ok(Some(also));
            }
            also(txn)?;
            this.remove_if_unwanted(txn, hash).map(|_| None)
        });
        match keep.await? {
            Some(also) => self.append(packed, also).await,
            None => Ok(()),
        }
    }

    async fn good_copy(&self, new: &Packed) -> Result<Option<Extent>> {
        let Some(extent) = self.extent(new.hash).await? else { return Ok(None) };
        let (volume, hash, new) = (self.volume.clone(), new.hash, new.clone());
        let is_good = move |old: Packed| (old.codec, &old.bytes) == (new.codec, &new.bytes) || old.unpack().is_ok();
        self.store
            .env()
            .blocking(move || Ok(read_extent(&*volume, hash, extent).is_ok_and(is_good).then_some(extent)))
            .await
    }

    async fn append(
        self: &Arc<Self>,
        Packed { hash, codec, bytes }: Packed,
        also: impl FnOnce(&mut Txn) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let length = u32::try_from(bytes.len()).map_err(|_| Fault::Refused("the block is too large".into()))?;
        let (this, (queued, commit)) = (self.clone(), Started::channel());
        self.segments.append(bytes, move |appended| {
            let index = |appended: super::segments::Appended| {
                this.store.clone().commit(0, move |txn| {
                    let extent = Extent { segment: appended.segment, offset: appended.offset, length, codec };
                    let indexed = txn.attempt(|txn| {
                        set_extent(txn, hash, Some(extent))?;
                        also(txn)?;
                        this.remove_if_unwanted(txn, hash).map(drop)
                    });
                    if indexed.is_err() {
                        discard(txn, extent)?;
                    }
                    txn.on_commit(move || drop(appended));
                    Ok(indexed)
                })
            };
            drop(queued.send(appended.map(index)));
        });
        commit.await?.await?
    }

    async fn extent(&self, hash: BlockHash) -> Result<Option<Extent>> {
        self.store
            .get(Space::Blocks, block_slot(hash))
            .await?
            .map(|bytes| decode("the block index", &bytes))
            .transpose()
    }

    pub async fn has(&self, hash: BlockHash) -> Result<bool> {
        Ok(self.extent(hash).await?.is_some())
    }

    /// Reads a block, unverified, and passes it through `then` on the same thread.
    pub async fn read<T: Send + 'static>(&self, hash: BlockHash, then: fn(Packed) -> Result<T>) -> Result<T> {
        let (extent, volume) = (self.extent(hash).await?.ok_or(Fault::BlockMissing)?, self.volume.clone());
        self.store.env().blocking(move || then(read_extent(&*volume, hash, extent)?)).await
    }

    /// Rereads a block, and quarantines it if it does not match its hash.
    pub async fn verify(&self, hash: BlockHash) -> Result<Health> {
        let Some(extent) = self.extent(hash).await? else { return Ok(Health::Absent) };
        let volume = self.volume.clone();
        let damaged = self.store.env().blocking(move || {
            let packed = read_extent(&*volume, hash, extent)?;
            Ok(packed.unpack().is_err().then_some(packed.bytes))
        });
        let bytes = match damaged.await {
            Ok(None) => return Ok(Health::Good { bytes: extent.length as usize }),
            Ok(Some(bytes)) => bytes,
            // An unreadable sector may be readable next time. The copy stays until a peer's replaces it.
            Err(fault) => return Err(fault),
        };
        self.quarantine(hash, extent, bytes).await
    }

    async fn quarantine(&self, hash: BlockHash, extent: Extent, bytes: Bytes) -> Result<Health> {
        let volume = self.volume.clone();
        let set_aside = self.store.commit(bytes.len(), move |txn| {
            // Otherwise the block was deleted or replaced, and its space trimmed, while we read it.
            if extent_in(txn, hash)? != Some(extent) {
                return Ok(Health::Absent);
            }
            tracing::warn!(%hash, "a block is corrupt; it is quarantined, and will be fetched from a peer");
            volume.quarantine(&hash.to_string(), Some(&bytes))?;
            set_extent(txn, hash, None)?;
            wanted_blocks().push(txn, txn.now(), &hash)?;
            Ok(Health::Quarantined)
        });
        set_aside.await.inspect(|&health| _ = self.corrupt.fetch_add((health == Health::Quarantined).into(), Relaxed))
    }

    pub async fn discard_quarantined(&self, hash: BlockHash) -> Result<()> {
        let volume = self.volume.clone();
        self.store.env().blocking(move || volume.quarantine(&hash.to_string(), None)).await
    }

    pub(super) fn is_wanted(&self, txn: &Txn, hash: BlockHash) -> Result<bool> {
        let is_held = |row: &[u8]| Ok(decode::<Claim<Owner>>(BlockRefs::NAME, row)?.held().is_some());
        self.refs.any(txn, BlockRefs::position(&hash.0), &hash.0, is_held)
    }

    /// Up to `limit` bodies that hold a reference to a block, and their owners.
    pub async fn owners(&self, hash: BlockHash, limit: usize) -> Result<Vec<(BodyId, Owner)>> {
        let (refs, places) = (self.refs.clone(), KeyRange::prefix(&hash.0).under(&BlockRefs::position(&hash.0).0));
        let list = self.store.read(move |kv| {
            let mut owners = Vec::new();
            refs.scan(kv, &places, |visited| {
                if let Claim::Held(owner) = decode(BlockRefs::NAME, visited.row)? {
                    owners.push((Reference::from_key(visited.key)?.body, owner));
                }
                Ok(owners.len() < limit)
            })?;
            Ok(owners)
        });
        list.await
    }

    /// Returns whether a block was removed.
    pub fn remove_if_unwanted(&self, txn: &mut Txn, hash: BlockHash) -> Result<bool> {
        Ok(!self.is_wanted(txn, hash)? && set_extent(txn, hash, None)?)
    }

    /// Up to `limit` stored blocks, in order, after the given one.
    pub async fn list(&self, after: Option<BlockHash>, limit: usize) -> Result<Vec<BlockHash>> {
        let range =
            KeyRange::prefix(b"b").starting_at(after.map_or(Vec::new(), |h| crate::store::after(&block_slot(h))));
        let list = self.store.read(move |kv| {
            let mut hashes = Vec::new();
            kv.scan(Space::Blocks, &range, &mut |slot, _| {
                hashes.extend(slot.last_chunk().copied().map(BlockHash));
                Ok(Step::next_if(hashes.len() < limit))
            })?;
            Ok(hashes)
        });
        list.await
    }
}
