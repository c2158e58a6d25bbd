//! Bounds the memory that clients' blocks take, however many clients there are.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::fault::{Fault, Result};

/// Longer than a stalled client keeps its share once memory is scarce.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A block is small if this many fit into the share for small blocks: 128 KiB by default.
const SMALL_BLOCKS_AT_ONCE: u32 = 64;

pub type Permit = OwnedSemaphorePermit;

#[derive(Clone)]
pub struct Budget {
    main: Pool,
    /// Kept for small blocks, which would otherwise queue behind every stalled large transfer.
    small: Pool,
}

#[derive(Clone)]
struct Pool {
    free: Arc<Semaphore>,
    total_bytes: u32,
}

impl Pool {
    fn new(bytes: usize) -> Self {
        let total_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        Self { free: Arc::new(Semaphore::new(total_bytes as usize)), total_bytes }
    }

    fn try_take(&self, bytes: u32) -> Option<Permit> {
        self.free.clone().try_acquire_many_owned(bytes.min(self.total_bytes)).ok()
    }

    async fn take(&self, bytes: u32) -> Option<Permit> {
        self.free.clone().acquire_many_owned(bytes.min(self.total_bytes)).await.ok()
    }
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self { main: Pool::new(bytes - bytes / 8), small: Pool::new(bytes / 8) }
    }

    pub async fn reserve(&self, bytes: usize) -> Result<Permit> {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        if let Some(permit) = self.main.try_take(bytes) {
            return Ok(permit);
        }
        let pool = if bytes <= self.small.total_bytes / SMALL_BLOCKS_AT_ONCE { &self.small } else { &self.main };
        tokio::time::timeout(LONGEST_WAIT, pool.take(bytes)).await.ok().flatten().ok_or(Fault::Overloaded)
    }

    /// Whether half is taken. From then on nobody may hold memory while waiting long for a client,
    /// so stalled clients can never take the other half.
    pub fn is_scarce(&self) -> bool {
        self.main.free.available_permits() < self.main.total_bytes as usize / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_small_block_does_not_queue_behind_large_ones() {
        let budget = Budget::new(64 << 20);
        let _stalled = budget.reserve(64 << 20).await.unwrap();
        let (large, small) = tokio::join!(budget.reserve(1 << 20), budget.reserve(128 << 10));
        assert_eq!((large.err(), small.err()), (Some(Fault::Overloaded), None));
    }
}
