//! The state of one connection, shared by its socket, its current request and the server's sweep.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::OwnedSemaphorePermit;

use super::Limits;
use super::budget::{Budget, Overloaded};
use super::progress::{Lapse, Progress, Shortage};

/// Transfers up to this size are bounded well enough by the number of connections, and never queue behind large ones.
const FREE_BYTES: u64 = 32 << 10;

/// A handler's view of the connection that a request came on.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    address: IpAddr,
    budget: Arc<Budget>,
    state: Mutex<State>,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Order {
    #[default]
    Serve,
    /// Close after the running request.
    Finish,
    Close,
}

#[derive(Default)]
pub(super) struct State {
    pub progress: Progress,
    pub order: Order,
    /// The connection's task, to be woken for a new order.
    pub task: Option<Waker>,
    pub ended: bool,
    /// Whoever waits for the request's body, to be woken when the server gives up on it.
    pub body_reader: Option<Waker>,
    pub body_lapse: Option<Lapse>,
    pub body_unread: bool,
    /// Bytes to send ahead of hyper's next ones.
    pub interim: &'static [u8],
    pub memory: Option<OwnedSemaphorePermit>,
    pub tls_version: Option<&'static str>,
}

impl Client {
    pub(super) fn new(budget: Arc<Budget>, address: IpAddr) -> Self {
        Self(Arc::new(Shared { address, budget, state: Mutex::default() }))
    }

    /// Where the connection comes from, which may be a proxy.
    pub fn address(&self) -> IpAddr {
        self.0.address
    }

    /// Such as `1.3`. `None` on a plain connection.
    pub fn tls_version(&self) -> Option<&'static str> {
        self.state().tls_version
    }

    /// Sets memory aside until the response has been sent. A request calls this once, after it is authorised.
    pub async fn reserve(&self, bytes: u64) -> Result<(), Overloaded> {
        if bytes > FREE_BYTES {
            let memory = self.0.budget.take(bytes).await?;
            self.state().memory = Some(memory);
        }
        Ok(())
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }
}

impl State {
    pub fn give(&mut self, order: Order) {
        if order > self.order {
            self.order = order;
            if let Some(task) = self.task.take() {
                task.wake();
            }
        }
    }

    pub fn sweep(&mut self, elapsed: Duration, limits: &Limits, mut shortage: Shortage) {
        shortage.memory &= self.memory.is_some();
        let Some(lapse) = self.progress.sweep(elapsed, limits, shortage) else { return };
        match self.body_reader.take() {
            // A client that is late with its body can still be told so.
            Some(reader) if self.progress.awaits_body => {
                self.progress.awaits_body = false;
                self.body_lapse = Some(lapse);
                reader.wake();
            }
            _ => self.give(Order::Close),
        }
    }
}

/// Stores `waker` without cloning it, if it is there already.
pub(super) fn register(slot: &mut Option<Waker>, waker: &Waker) {
    if !slot.as_ref().is_some_and(|stored| stored.will_wake(waker)) {
        *slot = Some(waker.clone());
    }
}
