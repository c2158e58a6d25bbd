//! What one listener allows its clients.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Limits {
    /// Connections that are served at once. A further one is told to slow down.
    pub connections: usize,
    /// The request line and headers together.
    pub head_bytes: usize,
    /// Memory for the buffers, documents and listings of all requests. The block store has a budget of its own.
    /// A transfer that does not fit waits, then is told to slow down.
    pub transfer_bytes: usize,
    /// How long a transfer waits for that memory.
    pub transfer_wait: Duration,
    /// From the first byte of a request to the end of its headers.
    pub head_timeout: Duration,
    /// Between two requests on one connection.
    pub idle_timeout: Duration,
    /// With a body under way in either direction, and not a byte moving.
    pub stall_timeout: Duration,
    /// Replaces the three time-outs while connections or memory are short.
    pub busy_timeout: Duration,
    /// For running requests to finish once the server is told to stop.
    pub stop_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 4096,
            // Room for a percent-encoded key and copy source of 3 KiB each, and 8 KiB of stored headers.
            head_bytes: 16 << 10,
            // 512 large bodies at once.
            transfer_bytes: 128 << 20,
            // Longer than `busy_timeout`, so that a waiter outlasts the stalled transfers ahead of it.
            transfer_wait: Duration::from_secs(5),
            head_timeout: Duration::from_secs(20),
            // Longer than the 60 to 90 s for which client pools and proxies keep a connection, so they close first.
            idle_timeout: Duration::from_secs(120),
            stall_timeout: Duration::from_secs(60),
            busy_timeout: Duration::from_secs(2),
            // Docker kills a container 10 s after asking it to stop.
            stop_timeout: Duration::from_secs(8),
        }
    }
}
