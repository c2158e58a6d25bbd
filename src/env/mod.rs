//! The wall clock, randomness and tasks, injected so that a simulation can stand in for them.
//!
//! Monotonic time needs no injection: `tokio::time` follows the runtime, which a simulation pauses.

mod planted;
mod time;

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::fault::{Fault, Result};
pub use planted::Bug;
#[cfg(test)]
pub use planted::PLANTED;
pub use time::Time;

pub trait Host: Send + Sync + 'static {
    fn now(&self) -> Time;
    /// Must be fit for secrets.
    fn fill_random(&self, bytes: &mut [u8]);
    fn spawn(&self, task: BoxFuture<'static, ()>);
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
}

#[derive(Clone)]
pub struct Env(Arc<dyn Host>);

impl Env {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self(host)
    }

    /// The real machine. Must be called inside a Tokio runtime.
    pub fn system() -> Self {
        Self::new(Arc::new(System(tokio::runtime::Handle::current())))
    }

    pub fn now(&self) -> Time {
        self.0.now()
    }

    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.0.fill_random(&mut bytes);
        bytes
    }

    pub fn random_u64(&self) -> u64 {
        u64::from_le_bytes(self.random())
    }

    /// A unique id that sorts by the time at which it was made.
    pub fn dated_id(&self) -> [u8; 16] {
        (u128::from(self.now().0) << 64 | u128::from(self.random_u64())).to_be_bytes()
    }

    /// Between half and one and a half times `mean`, so that nodes do not act in step.
    pub fn jitter(&self, mean: Duration) -> Duration {
        mean.mul_f64(0.5 + (self.random_u64() % 1024) as f64 / 1024.0)
    }

    /// Runs `task` until it ends or the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.spawn(Box::pin(task));
    }

    /// Starts `task` at once. Dropping the returned future leaves it running.
    pub fn start<T, F>(&self, task: F) -> Started<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        self.spawn(async move { drop(done.send(task.await)) });
        Started(result)
    }

    /// Starts work that waits for a disk or takes much CPU time, off the threads that serve requests.
    pub fn blocking<T, F>(&self, work: F) -> Started<T>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        self.0.spawn_blocking(Box::new(move || drop(done.send(work()))));
        Started(result)
    }
}

/// The result of work that goes on whether or not anyone waits for it.
pub struct Started<T>(oneshot::Receiver<Result<T>>);

impl<T> Started<T> {
    pub fn channel() -> (oneshot::Sender<Result<T>>, Self) {
        let (done, result) = oneshot::channel();
        (done, Self(result))
    }
}

impl<T> Future for Started<T> {
    type Output = Result<T>;

    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> std::task::Poll<Result<T>> {
        std::pin::Pin::new(&mut self.0).poll(cx).map(|sent| sent.unwrap_or(Err(Fault::Stopping)))
    }
}

struct System(tokio::runtime::Handle);

#[expect(clippy::disallowed_methods, reason = "this is the one place that touches the real machine")]
impl Host for System {
    fn now(&self) -> Time {
        Time::from(std::time::SystemTime::now())
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        rand::fill(bytes);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(work);
    }
}
