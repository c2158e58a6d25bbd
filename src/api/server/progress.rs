//! What a connection is waiting for, and when it has waited too long.
//!
//! Serving a request only sets flags here. One periodic sweep adds up the waiting time of all connections, so a
//! request costs no timer, and time for which the whole process was paused is not held against a client.

use std::time::Duration;

use super::Limits;

/// While the server is short of room, a transfer keeps its place by moving this much in each `busy_timeout`.
const STRIDE_BYTES: usize = 32 << 10;
/// How long a refused client may go on sending before it is reset, and how long it may pause in that time.
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);
const LINGER_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// A new connection must start a request as promptly as it must finish its headers.
    #[default]
    Head,
    Serving,
    /// The whole response is with hyper, but not yet with the kernel.
    Flushing,
    Idle,
    /// The last response is sent, and what the client still sends is discarded.
    Lingering,
}

/// Why the server gave up waiting for a client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lapse {
    TimedOut,
    /// It was slow while others needed its place.
    Shed,
}

#[derive(Clone, Copy, Default)]
pub struct Shortage {
    pub connections: bool,
    pub memory: bool,
}

#[derive(Default)]
pub struct Progress {
    phase: Phase,
    pub awaits_body: bool,
    pub awaits_reader: bool,
    /// Time spent waiting for the client since the phase began, or since a transfer last made a stride.
    slow: Duration,
    /// The same, since the last byte.
    silent: Duration,
    stride_bytes: usize,
}

impl Progress {
    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn enter(&mut self, phase: Phase) {
        *self = Self { phase, awaits_reader: self.awaits_reader, ..Self::default() };
    }

    pub fn moved(&mut self, bytes: usize) {
        self.silent = Duration::ZERO;
        if matches!(self.phase, Phase::Serving | Phase::Flushing) {
            self.stride_bytes = self.stride_bytes.saturating_add(bytes);
            if self.stride_bytes >= STRIDE_BYTES {
                (self.stride_bytes, self.slow) = (0, Duration::ZERO);
            }
        }
    }

    /// Accounts for `elapsed`. `shortage.memory` is set only if this connection holds some.
    pub fn sweep(&mut self, elapsed: Duration, limits: &Limits, shortage: Shortage) -> Option<Lapse> {
        if self.phase == Phase::Serving && !self.awaits_body && !self.awaits_reader {
            return None;
        }
        self.slow += elapsed;
        self.silent += elapsed;
        let timed_out = match self.phase {
            Phase::Head => self.slow > limits.head_timeout,
            Phase::Serving | Phase::Flushing => self.silent > limits.stall_timeout,
            Phase::Idle => self.slow > limits.idle_timeout,
            Phase::Lingering => self.slow > LINGER_TIMEOUT || self.silent > LINGER_PAUSE,
        };
        if timed_out {
            return Some(Lapse::TimedOut);
        }
        ((shortage.connections || shortage.memory) && self.slow > limits.busy_timeout).then_some(Lapse::Shed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHORT: Shortage = Shortage { connections: false, memory: true };

    /// The second at which a client that moves `bytes` each second is dropped, within ten minutes.
    fn fate(phase: Phase, awaits_body: bool, bytes: usize, shortage: Shortage) -> Option<(u64, Lapse)> {
        let mut progress = Progress { phase, awaits_body, ..Progress::default() };
        (1..600).find_map(|second| {
            if bytes > 0 {
                progress.moved(bytes);
            }
            Some((second, progress.sweep(Duration::from_secs(1), &Limits::default(), shortage)?))
        })
    }

    #[test]
    fn trickling_does_not_extend_the_time_for_headers() {
        assert_eq!(fate(Phase::Head, false, 1, Shortage::default()), Some((21, Lapse::TimedOut)));
    }

    #[test]
    fn a_slow_upload_is_shed_only_when_others_need_its_place() {
        assert_eq!(fate(Phase::Serving, true, 1, Shortage::default()), None);
        assert_eq!(fate(Phase::Serving, true, 1, SHORT), Some((3, Lapse::Shed)));
        assert_eq!(fate(Phase::Serving, true, STRIDE_BYTES, SHORT), None);
        assert_eq!(fate(Phase::Serving, true, 0, Shortage::default()), Some((61, Lapse::TimedOut)));
    }

    #[test]
    fn a_client_is_not_blamed_for_a_slow_server() {
        assert_eq!(fate(Phase::Serving, false, 0, SHORT), None);
    }

    #[test]
    fn a_refused_client_cannot_send_forever() {
        assert_eq!(fate(Phase::Lingering, false, 1 << 20, Shortage::default()), Some((31, Lapse::TimedOut)));
    }
}
