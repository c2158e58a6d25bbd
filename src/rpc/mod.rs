//! Typed calls between nodes, over any [`Transport`].

mod mesh;
mod method;
mod router;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::meter::{Meters, Outcome};
#[cfg(any(test, feature = "fuzz"))]
pub(crate) use mesh::frame;
pub use mesh::{AddressBook, Client, Mesh, MeshConfig, PeerAddr};
pub use method::Method;
pub use router::Router;

/// The body of a request or a reply.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The encoded request or reply.
    pub head: Bytes,
    /// A block's bytes, kept apart so that they are never copied into `head`.
    pub payload: Bytes,
}

impl Message {
    pub fn encode(value: &impl Serialize, payload: Bytes) -> Result<Self> {
        let head = postcard::to_stdvec(value).map_err(|error| Fault::Corrupt(format!("RPC message: {error}")))?;
        Ok(Self { head: head.into(), payload })
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        postcard::from_bytes(&self.head).map_err(|error| Fault::Corrupt(format!("RPC message: {error}")))
    }

    pub fn len(&self) -> usize {
        self.head.len() + self.payload.len()
    }
}

/// A request, ready to be sent to any number of nodes.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub message: Message,
    /// Roughly how large the reply may be. With the request's size it chooses the lane, and counts
    /// against the lane's window.
    pub reply_bytes: usize,
}

impl Call {
    pub fn new<R: Request>(request: &R, payload: Bytes) -> Result<Self> {
        Ok(Self { method: R::METHOD, message: Message::encode(request, payload)?, reply_bytes: request.reply_bytes() })
    }
}

pub trait Request: Serialize + DeserializeOwned + Send + Sync + 'static {
    const METHOD: Method;
    type Reply: Serialize + DeserializeOwned + Send + 'static;

    fn reply_bytes(&self) -> usize {
        0
    }
}

/// Carries calls to other nodes, and hands theirs to the [`Router`] that it was made with.
///
/// A request may be lost, delayed or delivered twice, so every handler is idempotent.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// Fails at once when `to` is not up, and as soon as it is found to be down. Safe to cancel.
    async fn call(&self, to: NodeId, call: Call) -> Result<Message>;

    /// The recent round-trip time, or `None` when `node` is not up.
    fn latency(&self, node: NodeId) -> Option<Duration>;

    /// The other nodes that are up, in order. Notifies whenever one comes or goes.
    fn up(&self) -> watch::Receiver<Vec<NodeId>>;
}

/// Calls any node, this one included.
#[derive(Clone)]
pub struct Rpc {
    me: NodeId,
    transport: Arc<dyn Transport>,
    router: Arc<Router>,
    meters: Arc<Meters>,
}

impl Rpc {
    pub fn new(me: NodeId, transport: Arc<dyn Transport>, router: Arc<Router>) -> Self {
        Self { me, transport, router, meters: Arc::default() }
    }

    pub fn me(&self) -> NodeId {
        self.me
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    /// Of calls to other nodes, by method. A call that was given up does not count.
    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    pub async fn send(&self, to: NodeId, call: Call) -> Result<Message> {
        if to == self.me {
            return self.router.dispatch(to, call.method as u16, call.message).await;
        }
        let (method, began) = (call.method, Instant::now());
        let reply = self.transport.call(to, call).await;
        let outcome = match &reply {
            Ok(_) => Outcome::Served,
            Err(Fault::Fenced | Fault::Behind) => Outcome::Refused,
            Err(_) => Outcome::Failed,
        };
        self.meters.record(method as usize, method, outcome, began.elapsed());
        reply
    }

    pub async fn call<R: Request>(&self, to: NodeId, request: &R) -> Result<R::Reply> {
        self.send(to, Call::new(request, Bytes::new())?).await?.decode()
    }

    pub fn latency(&self, node: NodeId) -> Option<Duration> {
        if node == self.me { Some(Duration::ZERO) } else { self.transport.latency(node) }
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.latency(node).is_some()
    }

    /// The other nodes that are up.
    pub fn peers(&self) -> Vec<NodeId> {
        self.transport.up().borrow().clone()
    }

    pub fn watch_peers(&self) -> watch::Receiver<Vec<NodeId>> {
        self.transport.up()
    }

    /// This node first, then the nearest; nodes that are down come last.
    pub fn sort_by_distance(&self, nodes: &mut [NodeId]) {
        nodes.sort_by_cached_key(|&node| (node != self.me, self.latency(node).unwrap_or(Duration::MAX)));
    }
}
