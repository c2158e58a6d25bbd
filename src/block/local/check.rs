//! Makes the block index of a snapshot true of the disk as it is now.
//!
//! Blocks that were deleted since have been trimmed away. A node that still claimed them could make others drop theirs.

use super::{BlockHash, Extent, block_slot, read_extent, set_extent};
use crate::fault::Result;
use crate::store::{Draft, KeyRange, Space, Step, after, decode};

const PAGE: usize = 1024;

/// Reads every block, and removes those from the index that are no longer there. Returns how many were.
pub fn forget_vanished(draft: &Draft, mut on_block: impl FnMut()) -> Result<u64> {
    let (mut range, mut vanished) = (KeyRange::prefix(b"b"), 0);
    loop {
        let mut page: Vec<(BlockHash, Extent)> = Vec::new();
        draft.kv.scan(Space::Blocks, &range, &mut |slot, extent| {
            page.push((BlockHash(slot.last_chunk().copied().unwrap_or_default()), decode("the block index", extent)?));
            Ok(Step::next_if(page.len() < PAGE))
        })?;
        let Some(&(last, _)) = page.last() else { return Ok(vanished) };
        range = range.starting_at(after(&block_slot(last)));
        page.retain(|&(hash, extent)| {
            on_block();
            // An unreadable sector may be readable next time, and is left to the scrub.
            read_extent(draft.volume, hash, extent).is_ok_and(|packed| packed.unpack().is_err())
        });
        vanished += page.len() as u64;
        draft.edit(move |txn| page.iter().try_for_each(|&(hash, _)| set_extent(txn, hash, None).map(drop)))?;
    }
}
