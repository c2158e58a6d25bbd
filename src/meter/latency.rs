//! How long clients' requests usually take, and how many take much longer while data moves.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Requests are counted in windows of this length.
pub const WINDOW: Duration = Duration::from_secs(1);
/// For this long after someone has asked, data is taken to be moving, and so latencies are not the usual ones.
const MOVE_LASTS: Duration = Duration::from_secs(5);
const MOST_SAMPLES: usize = 4096;
/// Fewer have no 99th percentile.
const LEAST_SAMPLES: usize = 100;
/// Under the factor of two that clients should see at most, since a move slows down only once it has made some late.
const LATE_FACTOR: f32 = 1.5;

/// The requests of one window, by kind.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Lateness(BTreeMap<usize, Served>);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Served {
    requests: u64,
    /// Those that took over `LATE_FACTOR` times the usual 99th percentile.
    late: u64,
}

impl Lateness {
    fn count(&mut self, kind: usize, Served { requests, late }: Served) {
        let sum = self.0.entry(kind).or_default();
        *sum = Served { requests: sum.requests.saturating_add(requests), late: sum.late.saturating_add(late) };
    }

    pub fn with(mut self, other: Self) -> Self {
        other.0.into_iter().for_each(|(kind, served)| self.count(kind, served));
        self
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the 99th percentile of some kind was late. One request is never enough to tell.
    pub fn is_excessive(&self) -> bool {
        self.0.values().any(|served| served.late > (served.requests / 100).max(1))
    }
}

pub struct Latencies(Mutex<State>);

struct State {
    by_kind: BTreeMap<usize, Usual>,
    moving_until: Instant,
    window_ends: Instant,
    current: Lateness,
    last: Lateness,
}

#[derive(Default)]
struct Usual {
    /// In seconds, the oldest first.
    samples: VecDeque<f32>,
    p99: Option<f32>,
}

impl Default for Latencies {
    fn default() -> Self {
        let (now, (by_kind, current, last)) = (Instant::now(), Default::default());
        Self(Mutex::new(State { by_kind, moving_until: now, window_ends: now, current, last }))
    }
}

impl Latencies {
    /// A request is compared only with others of its `kind`.
    pub fn record(&self, kind: usize, took: Duration) {
        let (now, seconds, state) = (Instant::now(), took.as_secs_f32(), &mut *self.0.lock());
        state.turn_window(now);
        let usual = state.by_kind.entry(kind).or_default();
        let is_judged = now < state.moving_until && usual.samples.len() >= LEAST_SAMPLES;
        if !is_judged {
            usual.learn(seconds);
        }
        let is_late = is_judged && seconds > LATE_FACTOR * usual.p99();
        state.current.count(kind, Served { requests: 1, late: is_late.into() });
    }

    /// Of the last whole window. Only a node that is moving data may ask.
    pub fn lateness(&self) -> Lateness {
        let (now, mut state) = (Instant::now(), self.0.lock());
        state.turn_window(now);
        state.moving_until = now + MOVE_LASTS;
        state.last.clone()
    }
}

impl State {
    fn turn_window(&mut self, now: Instant) {
        if now >= self.window_ends + WINDOW {
            (self.last, self.current, self.window_ends) = (Lateness::default(), Lateness::default(), now + WINDOW);
        } else if now >= self.window_ends {
            self.last = std::mem::take(&mut self.current);
            self.window_ends += WINDOW;
        }
    }
}

impl Usual {
    fn learn(&mut self, seconds: f32) {
        if self.samples.len() == MOST_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(seconds);
        self.p99 = None;
    }

    /// There must be samples.
    fn p99(&mut self) -> f32 {
        *self.p99.get_or_insert_with(|| {
            let mut samples = Vec::from_iter(self.samples.iter().copied());
            *samples.select_nth_unstable_by(self.samples.len() * 99 / 100, f32::total_cmp).1
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const GET: usize = 0;
    const PUT: usize = 1;

    fn serve(latencies: &Latencies, kind: usize, count: usize, millis: u64) {
        (0..count).for_each(|_| latencies.record(kind, Duration::from_millis(millis)));
    }

    async fn at_end_of_window(latencies: &Latencies) -> (u64, u64) {
        advance(WINDOW).await;
        latencies.lateness().0.values().fold((0, 0), |sum, served| (sum.0 + served.requests, sum.1 + served.late))
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_is_late_by_the_p99_that_its_kind_had_before_the_move() {
        let latencies = &Latencies::default();
        for (count, millis) in [(980, 1), (15, 10), (5, 5000)] {
            serve(latencies, GET, count, millis);
        }
        serve(latencies, PUT, 1000, 100);
        assert_eq!(at_end_of_window(latencies).await, (2000, 0));
        for _ in 0..20 {
            serve(latencies, GET, 10, 14);
            serve(latencies, GET, 1000, 16);
            serve(latencies, PUT, 10, 140);
            assert_eq!(at_end_of_window(latencies).await, (1020, 1000));
        }
        assert_eq!(at_end_of_window(latencies).await, (0, 0));

        advance(MOVE_LASTS).await;
        serve(latencies, GET, MOST_SAMPLES, 16);
        advance(WINDOW).await;
        assert_eq!(at_end_of_window(latencies).await, (0, 0), "an old window does not count");
        serve(latencies, GET, 10, 20);
        serve(latencies, GET, 1, 30);
        assert_eq!(at_end_of_window(latencies).await, (11, 1), "what is usual is learnt again after a move");
    }

    #[tokio::test(start_paused = true)]
    async fn a_kind_that_first_comes_during_a_move_is_judged_by_its_first_requests() {
        let latencies = &Latencies::default();
        latencies.lateness();
        serve(latencies, GET, LEAST_SAMPLES - 1, 1);
        serve(latencies, GET, 1, 10);
        serve(latencies, GET, 3, 20);
        assert_eq!(at_end_of_window(latencies).await, (103, 3));
    }

    #[test]
    fn each_kind_may_have_one_late_request_in_a_hundred_over_all_nodes() {
        let node = |kind, requests, late| Lateness([(kind, Served { requests, late })].into());
        assert!(!node(PUT, 50, 2).with(node(PUT, 150, 0)).with(node(GET, 1, 1)).is_excessive());
        assert!(node(PUT, 100, 2).with(node(GET, 10_000, 0)).is_excessive());
        assert!(node(GET, u64::MAX, u64::MAX).with(node(GET, 1, 1)).is_excessive());
    }
}
