//! An HTTP/1.1 server whose memory is bounded whatever its clients do.
//!
//! A connection holds at most its headers and a small body. Anything larger comes out of one budget, which a handler
//! draws on only after it has authorised the request. When connections or memory run short, the clients that keep
//! the server waiting lose their place.

mod body;
mod budget;
mod client;
mod connection;
mod limits;
mod progress;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::response::Response;
use hyper::server::conn::http1;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, MissedTickBehavior};

use crate::env::Env;
pub use body::{BodyError, RequestBody};
use budget::Budget;
pub use budget::Overloaded;
pub use client::Client;
use client::Order;
pub use limits::Limits;
pub use progress::Lapse;
use progress::Shortage;
pub use tls::{Tls, TlsFiles};

/// The precision of every time-out.
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
/// How often a stopping server looks whether it is done.
const STOP_PERIOD: Duration = Duration::from_millis(10);
/// Connections over the limit that are kept long enough to be told so. Further ones are closed unanswered.
const REFUSAL_CONNECTIONS: usize = 256;
/// The most that hyper reads, or queues to write, at once.
const BUFFER_BYTES: usize = 128 << 10;
/// What a streamed body of any length holds in the server: hyper's buffer, and the piece on its way to or from it.
pub const STREAM_BYTES: u64 = 2 * BUFFER_BYTES as u64;

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: http::Request<RequestBody>, client: &Client) -> impl Future<Output = Response> + Send;

    /// The answer on a connection that is over the limit.
    fn overloaded(&self) -> Response;
}

pub struct Listener {
    pub tcp: TcpListener,
    /// With this, the port speaks only HTTPS.
    pub tls: Option<Arc<Tls>>,
}

impl From<TcpListener> for Listener {
    fn from(tcp: TcpListener) -> Self {
        Self { tcp, tls: None }
    }
}

/// Serves until `stop` completes, then gives running requests `limits.stop_timeout` to finish.
pub async fn serve<H: Handler>(
    env: Env,
    handler: H,
    limits: Limits,
    listener: impl Into<Listener>,
    stop: impl Future<Output = ()>,
) {
    let Listener { tcp: listener, tls } = listener.into();
    if let Some(tls) = &tls {
        tls.follow_files(&env);
    }
    let mut server = Server::new(env, handler, limits);
    let mut sweeps = tokio::time::interval(SWEEP_PERIOD);
    sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stop = pin!(stop);
    let mut accepting = true;
    loop {
        tokio::select! {
            biased;
            () = &mut stop => break,
            _ = sweeps.tick() => {
                server.sweep(!accepting);
                accepting = true;
            }
            accepted = listener.accept(), if accepting => match accepted {
                Ok((stream, from)) => server.admit(stream, from.ip().to_canonical(), tls.as_deref()),
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                // Out of descriptors or buffers: trying again before a sweep has made room would only spin.
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    accepting = false;
                }
            },
        }
    }
    drop(listener);
    server.drain(Order::Finish, server.limits.stop_timeout).await;
    server.drain(Order::Close, SWEEP_PERIOD).await;
}

fn tune(stream: &TcpStream) -> std::io::Result<()> {
    // The kernel would take megabytes for each client that does not read, until all of the machine's connections,
    // those between nodes too, ran short of memory. Bytes in flight do not count, so distance costs no speed.
    // Sandboxes that lack the option are served without it.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(BUFFER_BYTES as u32);
    stream.set_nodelay(true)
}

struct Server<H> {
    env: Env,
    handler: Arc<H>,
    limits: Limits,
    http: Arc<http1::Builder>,
    budget: Arc<Budget>,
    /// Includes those that ended since the last sweep.
    clients: Vec<Client>,
    open: Arc<AtomicUsize>,
}

/// Accounts for a connection however its task ends.
struct Seat {
    client: Client,
    open: Arc<AtomicUsize>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.client.state();
        state.ended = true;
        state.memory = None;
        self.open.fetch_sub(1, Relaxed);
    }
}

impl<H: Handler> Server<H> {
    fn new(env: Env, handler: H, limits: Limits) -> Self {
        let mut http = http1::Builder::new();
        // hyper's own limit of 100 headers stays: setting any other moves their parsing to the heap.
        http.header_read_timeout(None)
            .max_header_size(limits.head_bytes)
            .max_buf_size(BUFFER_BYTES.max(limits.head_bytes))
            .half_close(true);
        let budget = Arc::new(Budget::new(&limits));
        let (handler, http) = (Arc::new(handler), Arc::new(http));
        Self { env, handler, limits, http, budget, clients: Vec::new(), open: Arc::default() }
    }

    fn admit(&mut self, stream: TcpStream, address: IpAddr, tls: Option<&Tls>) {
        let open = self.open.load(Relaxed);
        if open >= self.limits.connections.saturating_add(REFUSAL_CONNECTIONS) || tune(&stream).is_err() {
            return;
        }
        let client = Client::new(self.budget.clone(), address);
        self.clients.push(client.clone());
        self.open.fetch_add(1, Relaxed);
        let seat = Seat { client, open: self.open.clone() };
        let (http, handler, admitted) = (self.http.clone(), self.handler.clone(), open < self.limits.connections);
        // Two kinds of task, so that a plain connection does not hold the room for a TLS one.
        match tls.map(Tls::acceptor) {
            None => self.env.spawn(async move {
                connection::run(http, handler, stream, seat.client.clone(), admitted).await;
                drop(seat);
            }),
            Some(acceptor) => self.env.spawn(async move {
                if let Some(stream) = connection::handshake(acceptor, stream, &seat.client).await {
                    connection::run(http, handler, stream, seat.client.clone(), admitted).await;
                }
                drop(seat);
            }),
        }
    }

    fn sweep(&mut self, cannot_accept: bool) {
        // Room is made a little before the limit, so that well-behaved clients seldom meet it.
        let crowded = self.open.load(Relaxed) >= self.limits.connections - self.limits.connections / 8;
        let shortage = Shortage { connections: crowded || cannot_accept, memory: self.budget.was_short() };
        self.clients.retain(|client| {
            let mut state = client.state();
            state.sweep(SWEEP_PERIOD, &self.limits, shortage);
            !state.ended
        });
    }

    async fn drain(&self, order: Order, timeout: Duration) {
        for client in &self.clients {
            client.state().give(order);
        }
        let began = Instant::now();
        while self.open.load(Relaxed) > 0 && began.elapsed() < timeout {
            tokio::time::sleep(STOP_PERIOD).await;
        }
    }
}
