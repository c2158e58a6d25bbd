//! What two sides tell each other once TLS is up, and how a dialler gets that far.
//!
//! The acceptor speaks first. The dialler can then drop a connection that it turns out not to need,
//! before either side has used it.

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::connection::Lane;
use super::failure::Failure;
use super::frame::{BadFrame, Decoder, Frame, Kind};
use super::tls::{Stream, Tls};
use crate::id::{ClusterId, NodeId};
use crate::rpc::Message;

/// The versions of the protocol that this build speaks. Every later hello must start with this field.
pub const PROTOCOL: RangeInclusive<u16> = 1..=1;

/// Three round trips, with room for a lost packet and a busy machine.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Covers one repeated SYN. After that the kernel backs off, and a new dial finds a returning node sooner.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub protocol: RangeInclusive<u16>,
    /// The dialler's choice holds.
    pub lane: Lane,
    /// `None` from the command line, which is no member.
    pub member: Option<Member>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    /// Drawn at each start of the process.
    pub incarnation: u64,
    pub listens: Listens,
    pub cluster: Option<ClusterId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Listens {
    At(String),
    /// On every interface, so wherever its packets come from.
    OnPort(u16),
}

impl Listens {
    pub fn address(&self, mut source: SocketAddr) -> String {
        match self {
            Listens::At(addr) => addr.clone(),
            Listens::OnPort(port) => {
                source.set_ip(source.ip().to_canonical());
                source.set_port(*port);
                source.to_string()
            }
        }
    }
}

impl Hello {
    pub fn new(lane: Lane, member: Option<Member>) -> Self {
        Self { protocol: PROTOCOL, lane, member }
    }

    pub fn frame(&self) -> Frame {
        let message = Message::encode(self, Bytes::new()).expect("a hello is plain data");
        Frame::new(Kind::Hello, 0, message)
    }

    pub async fn send(&self, stream: &mut Stream) -> io::Result<()> {
        stream.write_all(&self.frame().to_vec()).await?;
        stream.flush().await
    }

    /// Leaves whatever follows the hello in `stream`.
    pub async fn receive(stream: &mut Stream) -> Result<Self, Failure> {
        let mut decoder = Decoder::default();
        loop {
            let mut input = stream.fill_buf().await?;
            let offered = input.len();
            let outcome = decoder.decode(&mut input);
            let taken = offered - input.len();
            stream.consume(taken);
            match outcome {
                Ok(Some(frame)) => return Self::parse(&frame),
                Ok(None) if offered == 0 => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
                Ok(None) => {}
                Err(BadFrame::Version(1..)) => return Err(Failure::TooNew),
                Err(_) => return Err(Failure::NotCarport),
            }
        }
    }

    fn parse(frame: &Frame) -> Result<Self, Failure> {
        let protocol: RangeInclusive<u16> = match frame.message.decode() {
            Ok(protocol) if frame.kind == Kind::Hello => protocol,
            _ => return Err(Failure::NotCarport),
        };
        if protocol.start() > PROTOCOL.end() {
            return Err(Failure::TooNew);
        }
        if protocol.end() < PROTOCOL.start() {
            return Err(Failure::TooOld);
        }
        let hello: Self = frame.message.decode().map_err(|_| Failure::NotCarport)?;
        match &hello.member {
            Some(Member { listens: Listens::At(addr), .. }) if super::addr::check(addr).is_err() => {
                Err(Failure::NotCarport)
            }
            _ => Ok(hello),
        }
    }
}

/// The resolver's own time-outs bound this. One of ours would only leave its thread behind.
pub async fn resolve(addr: &str) -> Result<Vec<SocketAddr>, Failure> {
    let found = tokio::net::lookup_host(addr).await.map_err(|error| Failure::Unresolved(error.to_string()))?;
    let mut sockets: Vec<_> = found.collect();
    sockets.sort();
    sockets.dedup();
    if sockets.is_empty() { Err(Failure::Unresolved("it has no address".into())) } else { Ok(sockets) }
}

/// Dials as far as the acceptor's hello. `ours` is sent only if that is unusable, so that both sides learn why.
pub async fn approach(tls: &Tls, to: SocketAddr, ours: &Hello) -> Result<(Stream, Member), Failure> {
    let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(to)).await.map_err(|_| Failure::Silent)??;
    // Dialling a local port on which nothing listens can connect a socket to itself.
    if socket.local_addr()? == to {
        return Err(Failure::NotListening);
    }
    let handshake = async {
        let mut stream = tls.connect(socket).await?;
        match Hello::receive(&mut stream).await {
            Ok(theirs) => Ok((stream, theirs.member.ok_or(Failure::NotCarport)?)),
            Err(failure) => {
                ours.send(&mut stream).await.ok();
                Err(failure)
            }
        }
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Failure::Silent)?
}
