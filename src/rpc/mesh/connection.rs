//! The calls in flight on one connection, in both directions.
//!
//! Invariant: a call holds its share of the window from before it is queued until its reply arrives or
//! the connection ends, whatever becomes of its caller. That bounds our queue of requests, the work
//! that we can heap on the peer, and the peer's queue of replies.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{AbortHandle, Abortable};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::frame::{Frame, Kind, MAX_MESSAGE_BYTES};
use super::pulse::Pulse;
use super::pump::{self, Ended};
use super::tls::Stream;
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::rpc::{Call, Message, Router};

/// Each lane is a TCP connection of its own, so that a small call never waits behind a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lane {
    Control,
    Bulk,
}

/// A millisecond of a gigabit link.
const MAX_CONTROL_BYTES: usize = 128 << 10;

/// About what a call costs in bookkeeping, however small its message.
const MIN_CALL_BYTES: usize = 1 << 10;

impl Lane {
    pub const BOTH: [Lane; 2] = [Lane::Control, Lane::Bulk];

    pub fn of(call: &Call) -> Self {
        if weight(call) > MAX_CONTROL_BYTES { Lane::Bulk } else { Lane::Control }
    }

    /// The bulk window keeps a gigabit link full across 100 ms. The other admits 4,096 small calls.
    pub fn window_bytes(self) -> usize {
        match self {
            Lane::Control => 4 << 20,
            Lane::Bulk => 16 << 20,
        }
    }
}

fn weight(call: &Call) -> usize {
    call.message.len().saturating_add(call.reply_bytes).max(MIN_CALL_BYTES)
}

pub struct Terms {
    /// Whom the handlers see as their caller.
    pub peer: NodeId,
    pub lane: Lane,
    pub call_timeout: Option<Duration>,
    pub silence_timeout: Duration,
}

pub struct Connection {
    env: Env,
    router: Arc<Router>,
    pub terms: Terms,
    pub pulse: Pulse,
    window: Arc<Semaphore>,
    calls: Mutex<Calls>,
    outbox: mpsc::UnboundedSender<Frame>,
    task: AbortHandle,
}

#[derive(Default)]
struct Calls {
    next_id: u64,
    pending: BTreeMap<u64, Pending>,
}

struct Pending {
    /// `None` once the call has timed out.
    caller: Option<oneshot::Sender<Result<Message>>>,
    since: Instant,
    _share: OwnedSemaphorePermit,
}

impl Connection {
    /// Starts the connection's task, which sends `first` before anything else. `ended` runs when the
    /// connection fails, but not when it is closed from here.
    pub fn start(
        env: &Env,
        router: Arc<Router>,
        terms: Terms,
        stream: Stream,
        first: Option<Frame>,
        ended: impl FnOnce(&Arc<Self>, Ended) + Send + 'static,
    ) -> Arc<Self> {
        let (outbox, queued) = mpsc::unbounded_channel();
        let (task, registration) = AbortHandle::new_pair();
        let window = Arc::new(Semaphore::new(terms.lane.window_bytes()));
        let pulse = Pulse::new(terms.silence_timeout);
        let this =
            Arc::new(Self { env: env.clone(), router, terms, pulse, window, calls: Mutex::default(), outbox, task });
        if let Some(frame) = first {
            this.send(frame);
        }
        let connection = this.clone();
        env.spawn(async move {
            if let Ok(why) = Abortable::new(pump::run(&connection, stream, queued), registration).await {
                // The peer is marked down first, so that a failed caller does not choose it again.
                ended(&connection, why);
                connection.close();
            }
        });
        this
    }

    /// Fails every call, whether it was sent or still waits for the window.
    pub fn close(&self) {
        self.task.abort();
        self.window.close();
        self.calls.lock().pending.clear();
    }

    pub async fn call(&self, call: Call) -> Result<Message> {
        check_size(&call.message)?;
        let since = Instant::now();
        let share = self.reserve(weight(&call).min(self.terms.lane.window_bytes()) as u32).await?;
        let (caller, reply) = oneshot::channel();
        let id = {
            let mut calls = self.calls.lock();
            // Checked under the lock, so that `close` cannot miss this call.
            if self.window.is_closed() {
                return Err(Fault::Unreachable);
            }
            calls.next_id += 1;
            let id = calls.next_id;
            calls.pending.insert(id, Pending { caller: Some(caller), since, _share: share });
            id
        };
        self.send(Frame { kind: Kind::Request, method: call.method as u16, id, message: call.message });
        reply.await.unwrap_or(Err(Fault::Unreachable))
    }

    async fn reserve(&self, bytes: u32) -> Result<OwnedSemaphorePermit> {
        if let Ok(share) = self.window.clone().try_acquire_many_owned(bytes) {
            return Ok(share);
        }
        // Only a call that has to wait pays for a timer.
        let limit = self.terms.call_timeout.unwrap_or(Duration::MAX);
        let share = Box::pin(timeout(limit, self.window.clone().acquire_many_owned(bytes))).await;
        share.map_err(|_| Fault::Timeout)?.map_err(|_| Fault::Unreachable)
    }

    pub fn expire_calls(&self) {
        let Some(deadline) = self.terms.call_timeout.and_then(|limit| Instant::now().checked_sub(limit)) else {
            return;
        };
        for pending in self.calls.lock().pending.values_mut().filter(|pending| pending.since <= deadline) {
            if let Some(caller) = pending.caller.take() {
                caller.send(Err(Fault::Timeout)).ok();
            }
        }
    }

    /// A frame for a connection that has ended is dropped.
    pub fn send(&self, frame: Frame) {
        self.outbox.send(frame).ok();
    }

    pub fn receive(self: &Arc<Self>, frame: Frame) -> Result<(), Ended> {
        match frame.kind {
            Kind::Request => self.serve(frame),
            Kind::Reply => self.finish(frame.id, Ok(frame.message))?,
            Kind::Fault => {
                let unknown = |_| Fault::TooNew("a peer's error".into());
                self.finish(frame.id, Err(frame.message.decode().unwrap_or_else(unknown)))?;
            }
            Kind::Ping => self.send(Frame::new(Kind::Pong, frame.id, Message::default())),
            Kind::Pong => self.pulse.pong(frame.id),
            Kind::Hello => return Err(Ended::Unexpected("a second hello")),
        }
        Ok(())
    }

    fn finish(&self, id: u64, outcome: Result<Message>) -> Result<(), Ended> {
        let pending = self.calls.lock().pending.remove(&id).ok_or(Ended::Unexpected("a reply to no request"))?;
        if let Some(caller) = pending.caller {
            caller.send(outcome).ok();
        }
        Ok(())
    }

    fn serve(self: &Arc<Self>, Frame { method, id, message, .. }: Frame) {
        // A handler that panics must still answer, or the caller's window would shrink for good.
        let panicked = |_| Err(Fault::Refused("the node hit a bug; its log has the details".into()));
        let dispatch = AssertUnwindSafe(|| self.router.dispatch(self.terms.peer, method, message));
        let mut handler = match std::panic::catch_unwind(dispatch) {
            Ok(handler) => {
                AssertUnwindSafe(handler).catch_unwind().map(move |outcome| outcome.unwrap_or_else(panicked))
            }
            Err(panic) => return self.answer(id, panicked(panic)),
        };
        // Most reads finish at once, and need no task.
        match (&mut handler).now_or_never() {
            Some(outcome) => self.answer(id, outcome),
            None => {
                let this = self.clone();
                self.env.spawn(async move { this.answer(id, handler.await) });
            }
        }
    }

    fn answer(&self, id: u64, outcome: Result<Message>) {
        self.send(match outcome.and_then(|reply| check_size(&reply).map(|()| reply)) {
            Ok(reply) => Frame::new(Kind::Reply, id, reply),
            Err(fault) => Frame::new(Kind::Fault, id, Message::encode(&fault, Bytes::new()).unwrap_or_default()),
        });
    }
}

fn check_size(message: &Message) -> Result<()> {
    match message.len() {
        0..=MAX_MESSAGE_BYTES => Ok(()),
        bytes => {
            Err(Fault::Refused(format!("an RPC message of {bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}")))
        }
    }
}
