//! How far away the other end of a connection is, and how long it has been silent.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

const HEARTBEAT: Duration = Duration::from_millis(500);

/// A short silence time-out quickens the heartbeat, so that it still spans this many.
const MIN_HEARTBEATS: u32 = 7;

/// Peers nearer than this are equally near: below it, scheduling matters more than distance.
const NEAR_MICROS: u64 = 2048;

/// Lets an estimate near zero rise at all.
const RISE_MICROS: u64 = 100;

const UNMEASURED: u64 = u64::MAX;

/// Times are microseconds since `epoch`. Only the connection's task writes them.
pub struct Pulse {
    pub heartbeat: Duration,
    epoch: Instant,
    last_heard: AtomicU64,
    round_trip: AtomicU64,
}

impl Pulse {
    pub fn new(silence_timeout: Duration) -> Self {
        let heartbeat = HEARTBEAT.min(silence_timeout / MIN_HEARTBEATS);
        Self { heartbeat, epoch: Instant::now(), last_heard: 0.into(), round_trip: UNMEASURED.into() }
    }

    /// A ping carries this, and its pong brings it back.
    pub fn now(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    pub fn hear(&self) {
        self.last_heard.store(self.now(), Relaxed);
    }

    pub fn last_heard(&self) -> u64 {
        self.last_heard.load(Relaxed)
    }

    pub fn silence(&self) -> Duration {
        Duration::from_micros(self.now().saturating_sub(self.last_heard()))
    }

    /// A delay only ever adds to the distance, so the estimate falls at once and rises slowly.
    pub fn pong(&self, sent: u64) {
        let old = self.round_trip.load(Relaxed);
        self.round_trip.store(self.now().saturating_sub(sent).min(old.saturating_add(old / 4 + RISE_MICROS)), Relaxed);
    }

    /// Until the first pong, the time that it has taken so far.
    pub fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Relaxed).min(self.now()))
    }

    /// For choosing among peers: jitter does not change it, and an overdue heartbeat does.
    pub fn latency(&self) -> Duration {
        let coarse = (self.round_trip().as_micros() as u64).max(NEAR_MICROS).next_power_of_two();
        let overdue = Some(self.silence()).filter(|&silence| silence > self.heartbeat * 3 / 2);
        Duration::from_micros(coarse) + overdue.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn latency_ignores_jitter_and_follows_distance_and_silence() {
        let pulse = Pulse::new(Duration::from_millis(3500));
        let ping = async |micros| {
            let sent = pulse.now();
            advance(Duration::from_micros(micros)).await;
            pulse.hear();
            pulse.pong(sent);
            pulse.latency()
        };
        let near = ping(200).await;
        for micros in [900, 100, 50_000, 1500, 300] {
            assert_eq!(ping(micros).await, near);
        }
        for _ in 0..20 {
            ping(30_000).await;
        }
        assert_eq!(pulse.round_trip(), Duration::from_millis(30));
        advance(HEARTBEAT).await;
        assert_eq!(pulse.latency(), Duration::from_micros(32_768));
        advance(HEARTBEAT).await;
        assert!(pulse.latency() > Duration::from_secs(1));
        assert_eq!(ping(200).await, near);
    }
}
