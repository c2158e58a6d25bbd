//! Gives the space of deleted blocks back to the file system.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{BlockHash, LocalBlocks, MAX_BLOCK_BYTES, segment_prefix, segment_slot};
use crate::fault::{Fault, Result};
use crate::store::{KeyRange, Kv, Queue, QueueId, SegmentId, Space, Step, Volume, decode};

/// A file system frees whole pages, so a hole has to overlap the one before it by the largest page.
const OVERLAP_BYTES: u64 = 128 << 10;

/// Bytes that the index does not name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Garbage {
    pub segment: SegmentId,
    /// Where a block was. With `None`, the whole segment is searched.
    pub offset: Option<u64>,
}

pub fn trims() -> Queue<Garbage> {
    Queue::new(QueueId::Trims)
}

impl LocalBlocks {
    pub async fn segments(&self) -> Result<Vec<SegmentId>> {
        let volume = self.volume.clone();
        self.store.env().blocking(move || volume.list()).await
    }

    /// Frees the given places in one segment. Each costs a look at the blocks near it, and one hole.
    pub async fn trim(&self, segment: SegmentId, mut offsets: Vec<Option<u64>>) -> Result<()> {
        if !self.segments.seal(segment) {
            return Err(Fault::NotReady);
        }
        offsets.sort_unstable();
        let volume = self.volume.clone();
        let trim = self.store.read(move |kv| {
            let mut freed_until = 0;
            for offset in offsets {
                let Some(offset) = offset else { return trim_whole(kv, &*volume, segment) };
                if offset >= freed_until {
                    let Some(next_block) = trim_around(kv, &*volume, segment, offset)? else { break };
                    freed_until = next_block;
                }
            }
            Ok(())
        });
        trim.await
    }
}

/// The blocks that start within `starts`, and the first after them.
fn blocks_in(kv: &dyn Kv, segment: SegmentId, starts: Range<u64>) -> Result<Vec<Range<u64>>> {
    let range = KeyRange::prefix(&segment_prefix(segment)).starting_at(segment_slot(segment, starts.start));
    let mut blocks = Vec::new();
    kv.scan(Space::Blocks, &range, &mut |slot, value| {
        let (_, length): (BlockHash, u32) = decode("the block index", value)?;
        let offset = u64::from_be_bytes(slot.last_chunk().copied().unwrap_or_default());
        blocks.push(offset..offset.saturating_add(length.into()));
        Ok(Step::next_if(offset < starts.end))
    })?;
    Ok(blocks)
}

/// Returns where the next block starts, if there is one.
fn trim_around(kv: &dyn Kv, volume: &dyn Volume, segment: SegmentId, offset: u64) -> Result<Option<u64>> {
    // No block that starts before the search reaches past this.
    let earliest = offset.saturating_sub(OVERLAP_BYTES);
    let mut blocks = blocks_in(kv, segment, earliest.saturating_sub(MAX_BLOCK_BYTES as u64)..offset)?;
    let next = blocks.pop_if(|block| block.start >= offset).map(|block| block.start);
    let start = blocks.last().map_or(earliest, |block| block.end);
    match next {
        None if blocks.is_empty() => trim_whole(kv, volume, segment)?,
        Some(next) if next <= start => {}
        _ => volume.punch(segment, start, next)?,
    }
    Ok(next)
}

fn trim_whole(kv: &dyn Kv, volume: &dyn Volume, segment: SegmentId) -> Result<()> {
    let blocks = blocks_in(kv, segment, 0..u64::MAX)?;
    if blocks.is_empty() {
        return volume.remove(segment);
    }
    let mut end = 0;
    for block in blocks {
        if end < block.start {
            volume.punch(segment, end, Some(block.start))?;
        }
        end = block.end;
    }
    volume.punch(segment, end, None)
}
