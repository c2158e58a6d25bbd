//! Real meshes on loopback sockets, and a scripted peer for what no real one would do.

mod calls;
mod frames;
mod membership;

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpSocket;
use tokio::time::{sleep, timeout};

use super::hello::{Hello, Member};
use super::tls::Stream;
use super::*;
use crate::rpc::{Method, Request, Rpc};

const SECRET: [u8; 32] = [7; 32];

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

fn id(number: u8) -> NodeId {
    NodeId([number; 32])
}

/// The reply names the caller, and carries the request's payload.
#[derive(Serialize, Deserialize)]
enum Probe {
    Echo,
    Fail(Fault),
    /// Answers once the gate is open.
    Wait,
    Inflate(usize),
    Panic,
}

impl Request for Probe {
    const METHOD: Method = Method::Admin;
    type Reply = NodeId;
}

#[derive(Default)]
struct Service {
    gate: watch::Sender<bool>,
    waiting: AtomicUsize,
}

impl Service {
    async fn handle(self: Arc<Self>, from: NodeId, probe: Probe, payload: Bytes) -> Result<(NodeId, Bytes)> {
        match probe {
            Probe::Echo => {}
            Probe::Fail(fault) => return Err(fault),
            Probe::Wait => {
                self.waiting.fetch_add(1, Ordering::SeqCst);
                self.gate.subscribe().wait_for(|&open| open).await.unwrap();
            }
            Probe::Inflate(bytes) => return Ok((from, vec![0; bytes].into())),
            Probe::Panic => panic!("asked to"),
        }
        Ok((from, payload))
    }
}

fn config(number: u8) -> MeshConfig {
    MeshConfig {
        me: id(number),
        secret: SECRET,
        public_addr: None,
        bootstrap: Vec::new(),
        known: AddressBook::default(),
        call_timeout: PATIENCE,
        silence_timeout: PATIENCE,
    }
}

async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

/// An address that is ours, and on which nothing listens yet.
fn reserved() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    socket
}

fn at(socket: SocketAddr) -> PeerAddr {
    PeerAddr { id: None, addr: socket.to_string() }
}

struct Node {
    mesh: Arc<Mesh>,
    rpc: Rpc,
    service: Arc<Service>,
    socket: SocketAddr,
}

impl Node {
    async fn start(config: MeshConfig) -> Node {
        Node::start_on(listener().await, config)
    }

    fn start_on(listener: TcpListener, config: MeshConfig) -> Node {
        let (me, router, service) = (config.me, Arc::new(Router::default()), Arc::new(Service::default()));
        router.serve_with_payload(&service, Service::handle);
        let mesh = Mesh::new(Env::system(), config, router.clone()).unwrap();
        let socket = listener.local_addr().unwrap();
        mesh.start(listener);
        Node { rpc: Rpc::new(me, mesh.clone(), router), mesh, service, socket }
    }

    /// Stops this node, and returns a listener on its address.
    async fn vacate(self) -> TcpListener {
        let socket = self.socket;
        drop(self);
        let rebind = async {
            loop {
                match TcpListener::bind(socket).await {
                    Ok(listener) => return listener,
                    Err(_) => sleep(Duration::from_millis(1)).await,
                }
            }
        };
        timeout(PATIENCE, rebind).await.unwrap()
    }

    async fn sees(&self, numbers: &[u8]) {
        let expected: Vec<NodeId> = numbers.iter().copied().map(id).collect();
        until(|| self.rpc.peers() == expected).await;
    }

    async fn complains_of(&self, words: &str) {
        until(|| self.mesh.shared.complaints.recent().iter().any(|message| message.contains(words))).await;
    }

    /// `localhost` may stand for `::1` too. The socket keeps that port from anyone else, and refuses.
    fn by_name(&self) -> (String, Option<TcpSocket>) {
        let port = self.socket.port();
        let ipv6 = TcpSocket::new_v6().ok().filter(|socket| socket.bind((Ipv6Addr::LOCALHOST, port).into()).is_ok());
        (format!("localhost:{port}"), ipv6)
    }

    fn book(&self) -> AddressBook {
        self.mesh.address_book().borrow().clone()
    }

    /// The payload of the reply.
    fn probe(&self, to: u8, probe: Probe, payload: Bytes) -> impl Future<Output = Result<Bytes>> + use<> {
        let rpc = self.rpc.clone();
        async move { Ok(rpc.send(id(to), Call::new(&probe, payload)?).await?.payload) }
    }
}

/// Nodes 1 and 2, connected.
async fn pair(first: MeshConfig) -> (Node, Node) {
    let (a, b) = (Node::start(first).await, Node::start(config(2)).await);
    assert_eq!(a.mesh.connect(at(b.socket)).await, Ok(id(2)));
    b.sees(&[1]).await;
    (a, b)
}

async fn until(holds: impl Fn() -> bool) {
    let poll = async {
        while !holds() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, poll).await.expect("the condition should come to hold");
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &str) {
    match outcome.map(drop) {
        Err(Fault::Refused(why)) if why.contains(words) => {}
        other => panic!("expected a refusal with {words:?}, got {other:?}"),
    }
}

/// The hello of node 9, which listens at `socket`.
fn scripted_hello(lane: Lane, incarnation: u64, socket: SocketAddr) -> Hello {
    Hello::new(lane, Some(Member { id: id(9), incarnation, listens: Listens::At(socket.to_string()), cluster: None }))
}

async fn greet(node: &Node, hello: &Hello) -> Stream {
    let (mut stream, _) = hello::approach(&Tls::new(&SECRET).unwrap(), node.socket, hello).await.unwrap();
    hello.send(&mut stream).await.unwrap();
    stream
}

/// Node 9: it opens both lanes, and then does nothing by itself.
struct Scripted {
    control: Stream,
    _bulk: Stream,
    _listener: TcpListener,
}

impl Scripted {
    async fn join(node: &Node, incarnation: u64) -> Scripted {
        let listener = listener().await;
        let hello = |lane| scripted_hello(lane, incarnation, listener.local_addr().unwrap());
        let (control, bulk) = (greet(node, &hello(Lane::Control)).await, greet(node, &hello(Lane::Bulk)).await);
        node.sees(&[9]).await;
        Scripted { control, _bulk: bulk, _listener: listener }
    }

    async fn write(&mut self, bytes: &[u8]) {
        self.control.write_all(bytes).await.unwrap();
        self.control.flush().await.unwrap();
    }
}
