//! How long the steps of background work are, and the rests between them.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Core;
use crate::id::NodeId;

/// A step that took longer was waiting for a peer rather than working.
const LONGEST_STEP: Duration = Duration::from_secs(1);
/// Timers measure much less than this badly, so shorter rests add up until they reach it.
const SHORTEST_REST: Duration = Duration::from_millis(4);
/// About what a gigabit link takes to carry the blocks of one step.
const STRIDE_ROUND_TRIP: Duration = Duration::from_millis(7);
const LONGEST_STRIDE: usize = 8;

#[derive(Default)]
pub(super) struct Pace {
    rest_owed: Mutex<Duration>,
}

impl Core {
    /// Runs a short step of background work, and then leaves the machine to clients for a while.
    pub(super) async fn paced<T>(&self, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let outcome = work.await;
        let rest = began.elapsed().min(LONGEST_STEP).saturating_mul(self.settings.pace);
        let rest = {
            let mut owed = self.pace.rest_owed.lock();
            *owed += rest;
            (*owed >= SHORTEST_REST).then(|| std::mem::take(&mut *owed))
        };
        if let Some(rest) = rest {
            sleep(rest).await;
        }
        outcome
    }

    /// How many times as much a step with `peer` takes on as one with a near node. A distant peer would otherwise get
    /// little done.
    pub(super) fn stride(&self, peer: NodeId) -> usize {
        let round_trip = self.rpc.latency(peer).unwrap_or_default();
        (1 + round_trip.div_duration_f32(STRIDE_ROUND_TRIP) as usize).min(LONGEST_STRIDE)
    }
}
