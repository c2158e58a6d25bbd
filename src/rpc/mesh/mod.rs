//! The real [`Transport`]: every node keeps two encrypted TCP connections to every other.
//!
//! | Layer | Files |
//! |---|---|
//! | bytes | `tls`, `frame` |
//! | one connection | `hello`, `failure`, `connection`, `pump`, `pulse` |
//! | membership | `addr`, `link`, `members`, `book`, `seek`, `gossip`, `complaints` |
//! | the command line | `client` |

mod addr;
mod book;
mod client;
mod complaints;
mod connection;
mod failure;
pub(crate) mod frame;
mod gossip;
mod hello;
mod link;
mod members;
mod pulse;
mod pump;
mod seek;
#[cfg(test)]
mod tests;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Notify, watch};
use tracing::error;

use super::{Call, Message, Router, Transport};
use crate::env::{Env, Time};
use crate::fault::{Fault, Result};
use crate::id::{ClusterId, NodeId};
pub use addr::PeerAddr;
pub use book::AddressBook;
pub use client::Client;
use complaints::Complaints;
use connection::Lane;
use hello::Listens;
use members::{Members, Routes};
use tls::Tls;

pub struct MeshConfig {
    pub me: NodeId,
    pub secret: [u8; 32],
    /// Where peers are told to dial. The default is the listener's address.
    pub public_addr: Option<String>,
    pub bootstrap: Vec<PeerAddr>,
    /// What [`Mesh::address_book`] last published.
    pub known: AddressBook,
    /// How long a call may take on a live connection.
    pub call_timeout: Duration,
    /// How long a connection may be silent before it counts as dead.
    pub silence_timeout: Duration,
}

impl MeshConfig {
    /// Far longer than a busy disk takes for a block.
    pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);
    /// Outlasts three retransmissions, and leaves time to answer 503 within 5 s.
    pub const SILENCE_TIMEOUT: Duration = Duration::from_millis(3500);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerInfo {
    pub id: NodeId,
    /// `None` once another node has taken over its address.
    pub addr: Option<String>,
    pub up: bool,
    /// The measured round-trip time, while it is up.
    pub latency: Option<Duration>,
    /// By this node or, for a peer that it has never met, by the one that told of it.
    pub last_seen: Time,
}

/// Dropping it closes its connections and ends its tasks.
pub struct Mesh {
    shared: Arc<Shared>,
    public_addr: Option<String>,
    bootstrap: Vec<PeerAddr>,
}

/// What the mesh's tasks hold.
struct Shared {
    env: Env,
    router: Arc<Router>,
    tls: Tls,
    call_timeout: Duration,
    silence_timeout: Duration,
    members: Mutex<Members>,
    routes: Arc<Routes>,
    complaints: Complaints,
    cluster_changed: Notify,
    stopping: watch::Sender<bool>,
}

impl Mesh {
    pub fn new(env: Env, config: MeshConfig, router: Arc<Router>) -> Result<Arc<Mesh>> {
        let MeshConfig { me, secret, public_addr, bootstrap, known, call_timeout, silence_timeout } = config;
        if let Some(addr) = &public_addr {
            addr::check(addr).map_err(|mistake| Fault::Refused(format!("rpc_public_addr {addr:?}: {mistake}")))?;
        }
        let routes = Arc::new(Routes::default());
        let shared = Arc::new(Shared {
            members: Mutex::new(Members::new(env.clone(), me, routes.clone(), known)),
            routes,
            env,
            router,
            tls: Tls::new(&secret)?,
            call_timeout,
            silence_timeout,
            complaints: Complaints::default(),
            cluster_changed: Notify::new(),
            stopping: watch::Sender::new(false),
        });
        shared.router.serve(&shared, Shared::hear_gossip);
        Ok(Arc::new(Mesh { shared, public_addr, bootstrap }))
    }

    /// Starts to accept and to dial. Register every handler first.
    pub fn start(&self, listener: TcpListener) {
        let shared = &self.shared;
        let addr = match (self.public_addr.clone(), listener.local_addr()) {
            (Some(public), _) => public,
            (None, Ok(bound)) => bound.to_string(),
            (None, Err(error)) => return error!("cannot listen for other nodes: {error}"),
        };
        shared.members.lock().listens = Some(match addr.parse::<SocketAddr>() {
            Ok(socket) if socket.ip().is_unspecified() => Listens::OnPort(socket.port()),
            _ => Listens::At(addr),
        });
        shared.spawn(shared.clone().listen(listener));
        shared.spawn(shared.clone().gossip());
        shared.spawn(shared.clone().seek_known());
        for peer in &self.bootstrap {
            shared.spawn(shared.clone().seek_bootstrap(peer.clone()));
        }
    }

    /// Closes every connection for good, so that peers see at once that this node is down.
    pub fn stop(&self) {
        self.shared.stopping.send_replace(true);
        self.shared.members.lock().stop();
    }

    /// From now on, nodes of any other cluster are refused, and those in `keep` are never forgotten.
    pub fn set_cluster(&self, cluster: ClusterId, keep: Vec<NodeId>) {
        let mut members = self.shared.members.lock();
        if members.cluster != Some(cluster) {
            self.shared.cluster_changed.notify_one();
        }
        members.set_cluster(cluster, keep);
    }

    /// Returns once the peer is up, or says why it is not.
    pub async fn connect(&self, peer: PeerAddr) -> Result<NodeId> {
        let outcome = self.shared.seek_once(&peer).await;
        outcome.map_err(|failure| Fault::Refused(format!("cannot connect to {}: {failure}", peer.addr)))
    }

    /// Changes only when there is something worth storing. Clone the value: a borrow holds up the mesh.
    pub fn address_book(&self) -> watch::Receiver<AddressBook> {
        self.shared.members.lock().stored.subscribe()
    }

    /// Every other node that is known, in order.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let (members, now) = (self.shared.members.lock(), self.shared.env.now());
        let book = members.book();
        let describe = |id| {
            let link = self.shared.routes.link(id, Lane::Control);
            let pulse = link.as_ref().map(|link| &link.pulse);
            PeerInfo {
                id,
                addr: book.addresses(id).into_iter().next(),
                up: pulse.is_some(),
                latency: pulse.map(|pulse| pulse.round_trip()),
                last_seen: pulse.map(|pulse| now - pulse.silence()).or(book.last_seen(id)).unwrap_or_default(),
            }
        };
        book.ids().map(describe).collect()
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        self.stop();
    }
}

#[async_trait]
impl Transport for Mesh {
    async fn call(&self, to: NodeId, call: Call) -> Result<Message> {
        self.shared.call(to, call).await
    }

    fn latency(&self, node: NodeId) -> Option<Duration> {
        Some(self.shared.routes.link(node, Lane::Control)?.pulse.latency())
    }

    fn up(&self) -> watch::Receiver<Vec<NodeId>> {
        self.shared.routes.up.subscribe()
    }
}

impl Shared {
    async fn call(&self, to: NodeId, call: Call) -> Result<Message> {
        let link = self.routes.link(to, Lane::of(&call)).ok_or(Fault::Unreachable)?;
        link.call(call).await
    }

    fn is_up(&self, node: NodeId) -> bool {
        self.routes.link(node, Lane::Control).is_some()
    }

    fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { drop(stopping.wait_for(|&stopping| stopping).await) }
    }

    /// Runs `task` until it ends or the mesh stops.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stopped = self.stopped();
        self.env.spawn(async move {
            tokio::select! {
                biased;
                () = stopped => {}
                () = task => {}
            }
        });
    }
}
