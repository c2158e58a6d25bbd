//! Counts and times requests of a few kinds.

mod latency;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use latency::{Latencies, Lateness, WINDOW};

/// Upper bounds in microseconds: from a cached read on a fast network to a large upload.
#[rustfmt::skip]
pub const BOUNDS: [u64; 16] = [
    250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 15_000_000, 60_000_000,
];
/// More than the discriminant of any enum that names a kind.
const KINDS: usize = 256;

#[derive(Clone, Copy)]
pub enum Outcome {
    Served,
    /// The sender was wrong.
    Refused,
    /// We could not serve it.
    Failed,
}

pub struct Meters {
    /// Each is made when the first request of its kind ends.
    by_kind: [OnceLock<Box<Meter>>; KINDS],
    latencies: Option<Arc<Latencies>>,
}

#[derive(Default)]
struct Meter {
    name: String,
    /// The last holds what took longer than every bound.
    buckets: [AtomicU64; BOUNDS.len() + 1],
    micros: AtomicU64,
    refused: AtomicU64,
    failed: AtomicU64,
}

/// Requests of one kind since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Counts {
    /// Whatever their outcome.
    pub requests: u64,
    /// For a mistake of the sender's.
    pub refused: u64,
    /// For a fault of the cluster's.
    pub failed: u64,
    /// The time that all of them took.
    pub seconds: f64,
}

pub struct Reading {
    pub counts: Counts,
    /// For each of [`BOUNDS`], the requests above the bound before it and within this one.
    pub buckets: [u64; BOUNDS.len()],
}

impl Default for Meters {
    fn default() -> Self {
        Self { by_kind: [const { OnceLock::new() }; KINDS], latencies: None }
    }
}

impl Meters {
    /// They also tell `latencies` of each request that is not refused.
    pub fn of_clients(latencies: Arc<Latencies>) -> Self {
        Self { latencies: Some(latencies), ..Self::default() }
    }

    /// `index` is the kind's discriminant, and its `Debug` form is its name.
    pub fn record(&self, index: usize, kind: impl Debug, outcome: Outcome, took: Duration) {
        let Some(slot) = self.by_kind.get(index) else { return };
        let meter = slot.get_or_init(|| Box::new(Meter { name: format!("{kind:?}"), ..Meter::default() }));
        let micros = took.as_micros().try_into().unwrap_or(u64::MAX);
        meter.buckets[BOUNDS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        meter.micros.fetch_add(micros, Relaxed);
        if let (Some(latencies), Outcome::Served | Outcome::Failed) = (&self.latencies, outcome) {
            latencies.record(index, took);
        }
        match outcome {
            Outcome::Served => {}
            Outcome::Refused => _ = meter.refused.fetch_add(1, Relaxed),
            Outcome::Failed => _ = meter.failed.fetch_add(1, Relaxed),
        }
    }

    pub fn read(&self) -> BTreeMap<String, Reading> {
        self.by_kind.iter().filter_map(OnceLock::get).map(|meter| (meter.name.clone(), meter.read())).collect()
    }
}

impl Meter {
    fn read(&self) -> Reading {
        let (refused, failed) = (self.refused.load(Relaxed), self.failed.load(Relaxed));
        let all = self.buckets.each_ref().map(|bucket| bucket.load(Relaxed));
        let seconds = Duration::from_micros(self.micros.load(Relaxed)).as_secs_f64();
        let [buckets @ .., _] = all;
        Reading { counts: Counts { requests: all.iter().sum(), refused, failed, seconds }, buckets }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_in_the_first_bucket_whose_bound_it_does_not_exceed() {
        let meters = Meters::default();
        for (micros, outcome) in [(250, Outcome::Served), (251, Outcome::Refused), (99_999_499, Outcome::Failed)] {
            meters.record(3, format_args!("Get"), outcome, Duration::from_micros(micros));
        }
        let Reading { counts, buckets } = meters.read()["Get"];
        assert_eq!(counts, Counts { requests: 3, refused: 1, failed: 1, seconds: 100.0 });
        assert_eq!((&buckets[..3], buckets.iter().sum()), (&[1, 1, 0][..], 2));
    }
}
