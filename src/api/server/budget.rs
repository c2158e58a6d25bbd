//! The memory that all transfers of one listener share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Limits;

#[derive(Debug, PartialEq)]
pub struct Overloaded;

pub(super) struct Budget {
    /// One permit for each KiB.
    free: Arc<Semaphore>,
    total_kib: u32,
    wait: Duration,
    waiters: AtomicUsize,
    /// Whether anyone began to wait since the last look.
    missed: AtomicBool,
}

struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Budget {
    pub fn new(limits: &Limits) -> Self {
        let total_kib = u32::try_from(limits.transfer_bytes >> 10).unwrap_or(u32::MAX).clamp(1, u32::MAX >> 4);
        Self {
            free: Arc::new(Semaphore::new(total_kib as usize)),
            total_kib,
            wait: limits.transfer_wait,
            waiters: AtomicUsize::new(0),
            missed: AtomicBool::new(false),
        }
    }

    /// Waiters are served in order. There is at most one for each connection.
    pub async fn take(&self, bytes: u64) -> Result<OwnedSemaphorePermit, Overloaded> {
        let kib = u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX).min(self.total_kib);
        if let Ok(permit) = self.free.clone().try_acquire_many_owned(kib) {
            return Ok(permit);
        }
        self.missed.store(true, Relaxed);
        self.waiters.fetch_add(1, Relaxed);
        let _waiter = Waiter(&self.waiters);
        match tokio::time::timeout(self.wait, self.free.clone().acquire_many_owned(kib)).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(Overloaded),
        }
    }

    /// Whether a transfer has had to wait since this was last asked.
    pub fn was_short(&self) -> bool {
        self.missed.swap(false, Relaxed) || self.waiters.load(Relaxed) > 0
    }
}
