//! Bounds the memory that clients' blocks take, however many clients there are.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::fault::{Fault, Result};

/// Longer than a stalled client keeps its share once memory is scarce.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub type Permit = OwnedSemaphorePermit;

#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    total_bytes: u32,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let total_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        Self { free: Arc::new(Semaphore::new(total_bytes as usize)), total_bytes }
    }

    pub async fn reserve(&self, bytes: usize) -> Result<Permit> {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX).min(self.total_bytes);
        if let Ok(permit) = self.free.clone().try_acquire_many_owned(bytes) {
            return Ok(permit);
        }
        let permit = tokio::time::timeout(LONGEST_WAIT, self.free.clone().acquire_many_owned(bytes)).await;
        permit.ok().and_then(Result::ok).ok_or(Fault::Overloaded)
    }

    /// Whether half is taken. From then on nobody may hold memory while waiting long for a client,
    /// so stalled clients can never take the other half.
    pub fn is_scarce(&self) -> bool {
        self.free.available_permits() < self.total_bytes as usize / 2
    }
}
