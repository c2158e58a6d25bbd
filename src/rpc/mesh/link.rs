//! Turns a socket, dialled or accepted, into a link to a member or a connection to the command line.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::abortable;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::Shared;
use super::connection::{Connection, Lane, Terms};
use super::failure::Failure;
use super::frame::Frame;
use super::hello::{self, HANDSHAKE_TIMEOUT, Hello};
use super::tls::Stream;
use crate::id::NodeId;

/// Twice what fifty nodes open at once. The oldest makes way, so idle sockets cannot lock members out.
const MAX_HANDSHAKES: usize = 256;

/// Accepting fails when the process is out of file descriptors, which takes a while to pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The command line may be suspended, or waiting at a prompt.
const CLIENT_SILENCE: Duration = Duration::from_secs(15 * 60);

impl Shared {
    pub(super) async fn listen(self: Arc<Self>, listener: TcpListener) {
        let mut recent = VecDeque::new();
        loop {
            match listener.accept().await {
                Ok((socket, from)) => {
                    let (handshake, handle) = abortable(self.clone().welcome(socket, from));
                    self.spawn(handshake.map(drop));
                    recent.push_back(handle);
                    if recent.len() > MAX_HANDSHAKES
                        && let Some(oldest) = recent.pop_front()
                    {
                        oldest.abort();
                    }
                }
                Err(error) => {
                    self.complaints.report(format!("cannot accept a connection from a node: {error}"));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn welcome(self: Arc<Self>, socket: TcpStream, from: SocketAddr) {
        match timeout(HANDSHAKE_TIMEOUT, self.accept(socket, from)).await.unwrap_or(Err(Failure::Silent)) {
            Ok(()) => {}
            // Port scans and health checks are nobody's mistake.
            Err(failure) if failure.needs_operator() && failure != Failure::NotCarport => {
                self.complaints.report(format!("refused a connection from {}: {failure}", from.ip().to_canonical()));
            }
            Err(failure) => debug!("no link with {from}: {failure}"),
        }
    }

    async fn accept(self: &Arc<Self>, socket: TcpStream, from: SocketAddr) -> Result<(), Failure> {
        let mut stream = self.tls.accept(socket).await?;
        let ours = self.members.lock().hello(Lane::Control)?;
        ours.send(&mut stream).await?;
        let Hello { lane, member, .. } = Hello::receive(&mut stream).await?;
        match member {
            Some(member) => {
                let mut members = self.members.lock();
                members.judge(&member)?;
                let link = self.start_link(member.id, lane, stream, None);
                members.add_link(&member, member.listens.address(from), None, link);
            }
            None => self.serve_client(lane, stream),
        }
        Ok(())
    }

    fn serve_client(&self, lane: Lane, stream: Stream) {
        let terms = Terms { peer: NodeId::default(), lane, call_timeout: None, silence_timeout: CLIENT_SILENCE };
        let (alive, ended) = tokio::sync::oneshot::channel::<()>();
        let connection = Connection::start(&self.env, self.router.clone(), terms, stream, None, |_, _| drop(alive));
        let stopped = self.stopped();
        self.env.spawn(async move {
            tokio::select! {
                () = stopped => connection.close(),
                _ = ended => {}
            }
        });
    }

    /// Makes sure of both lanes to whichever node answers at `to`, which is an address of the name `addr`.
    pub(super) async fn dial(
        self: &Arc<Self>,
        addr: &str,
        to: SocketAddr,
        expected: Option<NodeId>,
    ) -> Result<NodeId, Failure> {
        let node = self.dial_lane(addr, to, expected, Lane::Control).await?;
        if !self.is_up(node) {
            self.dial_lane(addr, to, Some(node), Lane::Bulk).await?;
        }
        Ok(node)
    }

    async fn dial_lane(
        self: &Arc<Self>,
        addr: &str,
        to: SocketAddr,
        expected: Option<NodeId>,
        lane: Lane,
    ) -> Result<NodeId, Failure> {
        let ours = self.members.lock().hello(lane)?;
        let (mut stream, member) = hello::approach(&self.tls, to, &ours).await?;
        let refusal = {
            let mut members = self.members.lock();
            match (members.judge(&member), expected) {
                (Err(refusal), _) => refusal,
                (_, Some(expected)) if expected != member.id => {
                    return Err(Failure::WrongId { expected, found: member.id });
                }
                _ => {
                    if !members.has_link(&member, lane) {
                        let link = self.start_link(member.id, lane, stream, Some(members.hello(lane)?.frame()));
                        members.add_link(&member, member.listens.address(to), Some(addr), link);
                    }
                    return Ok(member.id);
                }
            }
        };
        // From our hello as it is now, the acceptor reaches the same verdict, and reports it too.
        let ours = self.members.lock().hello(lane)?;
        timeout(HANDSHAKE_TIMEOUT, ours.send(&mut stream)).await.ok();
        Err(refusal)
    }

    /// The caller holds the lock on the members, so the link cannot end before it has been added.
    fn start_link(self: &Arc<Self>, peer: NodeId, lane: Lane, stream: Stream, first: Option<Frame>) -> Arc<Connection> {
        let terms = Terms { peer, lane, call_timeout: Some(self.call_timeout), silence_timeout: self.silence_timeout };
        let this = self.clone();
        Connection::start(&self.env, self.router.clone(), terms, stream, first, move |link, why| {
            this.members.lock().remove_link(link, &why.to_string());
        })
    }
}
