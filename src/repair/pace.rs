//! How long the steps of background work are, and the rests between them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Core, Settings};
use crate::block::wanted_blocks;
use crate::id::NodeId;
use crate::meter::{Lateness, WINDOW};
use crate::rpc::{Method, Request};

/// A step that took longer was waiting for a peer rather than working.
const LONGEST_STEP: Duration = Duration::from_secs(1);
/// The same for the rest that is added for clients' sake, which is many times as long.
const LONGEST_YIELDING_STEP: Duration = Duration::from_millis(100);
/// Timers measure much less than this badly, so shorter rests add up until they reach it.
const SHORTEST_REST: Duration = Duration::from_millis(4);
/// About what a gigabit link takes to carry the blocks of one step.
const STRIDE_ROUND_TRIP: Duration = Duration::from_millis(7);
const LONGEST_STRIDE: usize = 8;
/// What the speed of a move is multiplied by after a window with few late requests, with too many, and with no request.
const SPEED_UP: f32 = 1.1;
const SLOW_DOWN: f32 = 0.5;
const SPEED_UP_IDLE: f32 = 2.0;

#[derive(Default)]
pub(super) struct Pace {
    rest_owed: Mutex<Duration>,
    /// What steps that move data add to the configured pace.
    yielded: AtomicU32,
}

#[derive(Serialize, Deserialize)]
struct AskLateness;

impl Request for AskLateness {
    const METHOD: Method = Method::RepairLateness;
    type Reply = Lateness;
}

/// The pace of a move after a window in which the cluster's clients fared as given. `pace` is `None` at first.
fn next_pace(pace: Option<f32>, lateness: &Lateness, settings: &Settings) -> f32 {
    // A step and its rest take `pace + 1` times as long as the step.
    let faster = |pace: f32, factor: f32| (pace + 1.0) / factor - 1.0;
    let wanted = match pace {
        None if lateness.is_idle() => 0.0,
        // Or the first seconds alone would have more late requests than a short move may.
        None => f32::MAX,
        // Not at once, since requests that are stalled leave a window empty too.
        Some(pace) if lateness.is_idle() => faster(pace, SPEED_UP_IDLE),
        Some(pace) if lateness.is_excessive() => faster(pace, SLOW_DOWN),
        Some(pace) => faster(pace, SPEED_UP),
    };
    wanted.min(settings.max_pace as f32).max(settings.pace as f32)
}

impl Core {
    /// Runs a short step of background work, and then leaves the machine to clients for a while.
    pub(super) async fn paced<T>(&self, work: impl Future<Output = T>) -> T {
        self.paced_move(true, work).await
    }

    /// For a step that moves data. Unless it is urgent, it rests longer while a layout change holds clients up.
    pub(super) async fn paced_move<T>(&self, is_urgent: bool, work: impl Future<Output = T>) -> T {
        let yielded = if is_urgent { 0 } else { self.pace.yielded.load(Relaxed) };
        let began = Instant::now();
        let outcome = work.await;
        let took = began.elapsed();
        let rest = {
            let mut owed = self.pace.rest_owed.lock();
            *owed += took.min(LONGEST_STEP) * self.settings.pace + took.min(LONGEST_YIELDING_STEP) * yielded;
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

    pub(super) fn move_pace(&self) -> u32 {
        self.settings.pace + self.pace.yielded.load(Relaxed)
    }

    pub(super) fn start_yielding(self: &Arc<Self>) {
        self.rpc.router().serve(self, |core, _, AskLateness| async move { Ok(core.latencies.lateness()) });
        let core = self.clone();
        self.env.spawn(async move {
            loop {
                let change = core.layout_change();
                if core.layouts.view().history.is_changing() { core.yield_during_move().await } else { change.await }
            }
        });
    }

    async fn yield_during_move(&self) {
        let (settings, mut pace, mut involved) = (&self.settings, None, BTreeSet::new());
        while self.is_moving().await {
            let next_look = Instant::now() + WINDOW;
            involved.extend(self.layouts.view().history.nodes());
            // With a node down, the move may be what restores a lost copy.
            pace = match settings.max_pace > settings.pace && involved.iter().all(|&node| self.rpc.is_up(node)) {
                true => Some(next_pace(pace, &self.clients_lateness().await, settings)),
                false => None,
            };
            let yielded = pace.map_or(0, |pace| (pace.round() as u32).saturating_sub(settings.pace));
            self.pace.yielded.store(yielded, Relaxed);
            sleep_until(next_look).await;
        }
        self.pace.yielded.store(0, Relaxed);
    }

    /// Blocks are still fetched and given up after the old version has ended.
    async fn is_moving(&self) -> bool {
        let view = self.layouts.view();
        view.history.is_changing()
            || self.automatic_leftovers(&view).next().is_some()
            || wanted_blocks().due(&self.store, self.env.now(), 1).await.is_ok_and(|due| !due.is_empty())
    }

    /// On all nodes that answer in time: those that a move burdens are not only those that do the work.
    async fn clients_lateness(&self) -> Lateness {
        let nodes = self.rpc.peers().into_iter().chain([self.rpc.me()]);
        let answers = join_all(nodes.map(|node| timeout(WINDOW, self.rpc.call(node, &AskLateness)))).await;
        answers.into_iter().flatten().flatten().fold(Lateness::default(), Lateness::with)
    }
}
