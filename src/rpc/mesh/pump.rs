//! The task that moves a connection's frames to and from its socket, and notices silence.
//!
//! Reading and writing share one task: a TLS session is one object, and the replies to the requests
//! of one read can then leave in one write. Neither ever waits for the other.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncBufRead, AsyncWrite};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::connection::Connection;
use super::frame::{BadFrame, Decoder, Frame, Kind};
use super::tls::{Stream, WRITE_BYTES};
use crate::rpc::Message;

/// A part that fills a TLS record gains nothing from being copied into a batch.
const RECORD_BYTES: usize = 16 << 10;

/// Enough for hundreds of small frames in one system call.
const BATCH_BYTES: usize = 64 << 10;

/// The clock alone would blame the peer for a stall of our own process. So the socket must also be
/// found empty in this many turns, between which the runtime polls for I/O. A stall spans only one.
const QUIET_TURNS: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum Ended {
    #[error("it closed the connection")]
    Closed,
    #[error("it stopped answering")]
    Silent,
    #[error("{0}")]
    Io(io::Error),
    #[error("it sent {0}")]
    Malformed(#[from] BadFrame),
    #[error("it sent {0}")]
    Unexpected(&'static str),
}

impl From<io::Error> for Ended {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Ended::Closed } else { Ended::Io(error) }
    }
}

type Endless = Result<Infallible, Ended>;

pub async fn run(connection: &Arc<Connection>, stream: Stream, queued: UnboundedReceiver<Frame>) -> Ended {
    // Never contended: it only lets two futures of this task borrow the stream in turn.
    let stream = Mutex::new(stream);
    let Err(why) = tokio::try_join!(read(connection, &stream), write(&stream, queued), watch(connection));
    why
}

async fn read(connection: &Arc<Connection>, stream: &Mutex<Stream>) -> Endless {
    let mut decoder = Decoder::default();
    let mut frames = Vec::new();
    let mut since_yield = 0;
    loop {
        since_yield += poll_fn(|cx| {
            let mut stream = stream.lock();
            let mut input = ready!(Pin::new(&mut *stream).poll_fill_buf(cx))?;
            let bytes = input.len();
            while !input.is_empty() {
                frames.extend(decoder.decode(&mut input)?);
            }
            Pin::new(&mut *stream).consume(bytes);
            Poll::Ready(if bytes == 0 { Err(Ended::Closed) } else { Ok(bytes) })
        })
        .await?;
        connection.pulse.hear();
        for frame in frames.drain(..) {
            connection.receive(frame)?;
        }
        // A stream of blocks must not keep the thread from small calls.
        if since_yield >= WRITE_BYTES {
            since_yield = 0;
            yield_now().await;
        }
    }
}

async fn write(stream: &Mutex<Stream>, mut queued: UnboundedReceiver<Frame>) -> Endless {
    let mut batch = Vec::new();
    loop {
        let mut next = Some(queued.recv().await.ok_or(Ended::Closed)?);
        // Tasks that are ready to run add their frames first, and share the system call.
        yield_now().await;
        while let Some(frame) = next {
            frame.put_header(&mut batch);
            for part in [frame.message.head, frame.message.payload] {
                if part.len() < RECORD_BYTES {
                    batch.extend_from_slice(&part);
                } else {
                    write_all(stream, &batch).await?;
                    batch.clear();
                    write_all(stream, &part).await?;
                    yield_now().await;
                }
            }
            next = if batch.len() < BATCH_BYTES { queued.try_recv().ok() } else { None };
        }
        write_all(stream, &batch).await?;
        batch.clear();
        poll_fn(|cx| Pin::new(&mut *stream.lock()).poll_flush(cx)).await?;
    }
}

async fn write_all(stream: &Mutex<Stream>, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match poll_fn(|cx| Pin::new(&mut *stream.lock()).poll_write(cx, bytes)).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => bytes = &bytes[written..],
        }
    }
    Ok(())
}

async fn watch(connection: &Connection) -> Endless {
    let (pulse, limit) = (&connection.pulse, connection.terms.silence_timeout);
    let mut quiet_turns = 0;
    loop {
        connection.send(Frame::new(Kind::Ping, pulse.now(), Message::default()));
        let turn = limit.checked_sub(pulse.silence()).map_or(pulse.heartbeat, |left| left.min(pulse.heartbeat));
        let heard = pulse.last_heard();
        sleep(turn).await;
        quiet_turns = if pulse.last_heard() == heard { quiet_turns + 1 } else { 0 };
        if quiet_turns >= QUIET_TURNS && pulse.silence() >= limit {
            return Err(Ended::Silent);
        }
        connection.expire_calls();
    }
}
