//! Runs background work: loops, durable queues, and what `worker list` shows of them.

use std::collections::BTreeMap;
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Core;
use super::settings::LONGEST_NAP;
use crate::env::Time;
use crate::fault::{Fault, Result};
use crate::store::Queue;
use crate::table::Value;

/// How often a worker looks again at something that it cannot be told about, such as a peer's progress.
pub(super) const POLL: Duration = Duration::from_millis(500);
/// Lets items that fall due close together share a batch.
const GATHER: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);
const QUEUE_BATCH: usize = 256;
/// Each item waits for a sync or two, which those that run together share.
const ITEMS_AT_ONCE: usize = 64;
/// Counting a queue means reading it.
pub(super) const MOST_COUNTED: u64 = 100_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct WorkerStatus {
    pub busy: bool,
    /// Items or rows dealt with since the node started.
    pub done: u64,
    /// Items in its queue, due or not, counted up to 100,000.
    pub queued: Option<u64>,
    pub errors: u64,
    pub last_error: Option<(Time, String)>,
}

type CountQueue = Arc<dyn Fn(Arc<Core>) -> BoxFuture<'static, Result<u64>> + Send + Sync>;

#[derive(Default)]
pub(super) struct Workers {
    statuses: Mutex<BTreeMap<&'static str, WorkerStatus>>,
    queues: Mutex<BTreeMap<&'static str, CountQueue>>,
}

/// A durable queue, and when its items are due.
pub(super) struct QueueWorker<T> {
    name: &'static str,
    queue: fn() -> Queue<T>,
    delay: Duration,
    needs_settled_layout: bool,
}

impl<T> QueueWorker<T> {
    pub fn new(name: &'static str, queue: fn() -> Queue<T>, delay: Duration) -> Self {
        Self { name, queue, delay, needs_settled_layout: false }
    }

    /// Makes it wait for `Core::is_settled`.
    pub fn once_settled(self) -> Self {
        Self { needs_settled_layout: true, ..self }
    }
}

impl Core {
    /// Runs one step of a worker, which returns how much it did, and keeps the worker's status.
    pub(super) async fn step(&self, name: &'static str, work: impl Future<Output = Result<u64>>) -> Result<u64> {
        self.workers.statuses.lock().entry(name).or_default().busy = true;
        let outcome = work.await;
        let mut statuses = self.workers.statuses.lock();
        let status = statuses.entry(name).or_default();
        status.busy = false;
        match &outcome {
            Ok(done) => status.done += done,
            Err(fault) => self.note_error(name, status, fault),
        }
        outcome
    }

    fn note_error(&self, worker: &str, status: &mut WorkerStatus, fault: &Fault) {
        let message = fault.to_string();
        let is_routine = matches!(
            fault.cause(),
            Fault::Unreachable | Fault::Fenced | Fault::Behind | Fault::NotReady | Fault::NoLayout | Fault::Stopping
        );
        if !is_routine && status.last_error.as_ref().is_none_or(|(_, last)| *last != message) {
            tracing::warn!(worker, %fault, "background work failed, and will be tried again");
        }
        status.errors += 1;
        status.last_error = Some((self.env.now(), message));
    }

    /// Repeats `work` for as long as the node runs: at once while it finds something to do, and
    /// otherwise after `idle`. That is made before the step, so that it can see what happens during it.
    pub(super) fn spawn_worker<F, I>(
        self: &Arc<Self>,
        name: &'static str,
        mut work: impl FnMut(Arc<Self>) -> F + Send + 'static,
        idle: impl Fn(Arc<Self>) -> I + Send + 'static,
    ) where
        F: Future<Output = Result<u64>> + Send,
        I: Future<Output = ()> + Send,
    {
        let core = self.clone();
        self.env.spawn(async move {
            core.until_may_work(name).await;
            loop {
                let (idle, fence) = (idle(core.clone()), core.layouts.view().history.fence());
                match core.step(name, work(core.clone())).await {
                    Ok(0) => idle.await,
                    Ok(_) => {}
                    Err(_) if core.layouts.view().history.fence() != fence => {}
                    Err(_) => sleep(core.env.jitter(RETRY)).await,
                }
            }
        });
    }

    /// Ends when the layout differs from what it is now.
    pub(super) fn layout_change(&self) -> impl Future<Output = ()> + use<> {
        let mut views = self.layouts.watch();
        async move { drop(views.changed().await) }
    }

    /// Waits until `queue` may have an item that is older than `delay`.
    async fn until_due<T: Value>(&self, queue: Queue<T>, delay: Duration) {
        let mut head = queue.has_item_before(&self.store, Time(u64::MAX)).await;
        while head + delay > self.env.now() {
            let nap = (head + delay).since(self.env.now()).min(LONGEST_NAP);
            head = timeout(nap, queue.has_item_before(&self.store, head)).await.unwrap_or(head);
        }
        sleep(GATHER).await;
    }

    /// Hands each due item to `handle`. An item that fails goes back into the queue.
    pub(super) fn spawn_queue<T: Value, F>(self: &Arc<Self>, worker: QueueWorker<T>, handle: fn(Arc<Self>, T) -> F)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.spawn_batch_queue(worker, move |core, items| {
            futures_util::stream::iter(items)
                .map(move |item| handle(core.clone(), item))
                .buffered(ITEMS_AT_ONCE)
                .collect()
        });
    }

    /// `handle` gives one outcome for each item, in order.
    pub(super) fn spawn_batch_queue<T: Value, F>(
        self: &Arc<Self>,
        QueueWorker { name, queue, delay, needs_settled_layout }: QueueWorker<T>,
        handle: impl Fn(Arc<Self>, Vec<T>) -> F + Copy + Send + Sync + 'static,
    ) where
        F: Future<Output = Vec<Result<()>>> + Send,
    {
        let count: CountQueue =
            Arc::new(move |core| Box::pin(async move { queue().len(&core.store, MOST_COUNTED).await }));
        self.workers.queues.lock().insert(name, count);
        let idle = move |core: Arc<Self>| async move {
            core.until_due(queue(), delay).await;
            while needs_settled_layout && !core.is_settled() {
                sleep(core.settings.settled_poll()).await;
            }
        };
        let work = move |core: Arc<Self>| async move {
            if needs_settled_layout && !core.is_settled() {
                return Ok(0);
            }
            let due = queue().due(&core.store, core.env.now() - delay, QUEUE_BATCH).await?;
            if due.is_empty() {
                return Ok(0);
            }
            let outcomes = core.paced(handle(core.clone(), due.iter().map(|due| due.item.clone()).collect())).await;
            let done = outcomes.iter().filter(|outcome| outcome.is_ok()).count() as u64;
            let fault = outcomes.iter().find_map(|outcome| outcome.clone().err());
            // Behind all that is due, so that an item which keeps failing holds up no other.
            let retry = core.env.now() - delay + RETRY;
            let settle = core.store.commit(0, move |txn| {
                for (due, outcome) in due.iter().zip(outcomes) {
                    due.remove(txn);
                    if outcome.is_err() {
                        queue().push(txn, retry, &due.item)?;
                    }
                }
                Ok(())
            });
            settle.await?;
            fault.filter(|_| done == 0).map_or(Ok(done), Err)
        };
        self.spawn_worker(name, work, idle);
    }

    pub(super) async fn worker_statuses(self: &Arc<Self>) -> Result<BTreeMap<String, WorkerStatus>> {
        let (mut statuses, queues) = (self.workers.statuses.lock().clone(), self.workers.queues.lock().clone());
        for (name, count) in queues {
            statuses.entry(name).or_default().queued = Some(count(self.clone()).await?);
        }
        Ok(statuses.into_iter().map(|(name, status)| (name.into(), status)).collect())
    }
}
