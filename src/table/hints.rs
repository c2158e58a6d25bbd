//! Rows kept for replicas that could not be reached. Replaying them is `repair`'s job.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::Entry;
use crate::env::Started;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::store::{Due, KeyRange, Queue, QueueId, Space, Step, Store};

/// Bounds the hints that wait in memory for a slow disk, since nobody waits for them.
const MOST_UNCOMMITTED_BYTES: usize = 16 << 20;
/// What a stored hint takes beyond its key and row: its place in the queue, and their framing.
const MOST_OVERHEAD_BYTES: usize = 80;

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
pub struct Backlog {
    pub hints: u64,
    pub bytes: u64,
}

type Backlogs = Arc<Mutex<BTreeMap<NodeId, Backlog>>>;

pub struct Hints {
    store: Store,
    cap_bytes: u64,
    backlogs: Backlogs,
    uncommitted: Arc<Semaphore>,
    added: Arc<Notify>,
}

impl Hints {
    /// Each target may have up to `cap_bytes` of hints; 0 turns them off.
    pub(super) async fn open(store: Store, cap_bytes: u64) -> Result<Self> {
        let count = store.read(|kv| {
            let mut backlogs = BTreeMap::<NodeId, Backlog>::new();
            kv.scan(Space::Queues, &KeyRange::prefix(&[QueueId::Hints as u8]), &mut |key, value| {
                let target = key.get(1..).and_then(|rest| rest.first_chunk().copied());
                let backlog = backlogs.entry(NodeId(target.ok_or_else(|| Fault::Corrupt("a hint's key".into()))?));
                let backlog = backlog.or_default();
                backlog.hints += 1;
                backlog.bytes += (key.len() + value.len()) as u64;
                Ok(Step::Next)
            })?;
            Ok(backlogs)
        });
        let backlogs = Arc::new(Mutex::new(count.await?));
        Ok(Self {
            store,
            cap_bytes,
            backlogs,
            uncommitted: Semaphore::new(MOST_UNCOMMITTED_BYTES).into(),
            added: Arc::default(),
        })
    }

    pub fn queue(target: NodeId) -> Queue<Entry> {
        Queue::named(QueueId::Hints, &target.0)
    }

    pub fn backlogs(&self) -> BTreeMap<NodeId, Backlog> {
        self.backlogs.lock().clone()
    }

    /// Waits until a hint has been kept since the last such wait.
    pub async fn added(&self) {
        self.added.notified().await;
    }

    /// Over the cap the rows are refused, and left to anti-entropy.
    pub(super) fn keep(&self, target: NodeId, entries: Vec<Entry>) -> Result<Started<()>> {
        let bytes: usize = entries.iter().map(|entry| entry.len() + MOST_OVERHEAD_BYTES).sum();
        let weight = u32::try_from(bytes).unwrap_or(u32::MAX);
        let permit = self.uncommitted.clone().try_acquire_many_owned(weight).map_err(|_| Fault::Overloaded)?;
        // In this order, a hint that commits meanwhile is counted twice rather than not at all.
        let uncommitted = MOST_UNCOMMITTED_BYTES - self.uncommitted.available_permits();
        let held = self.backlogs.lock().get(&target).map_or(0, |backlog| backlog.bytes);
        if held + uncommitted as u64 > self.cap_bytes {
            return Err(Fault::Overloaded);
        }
        let (backlogs, replayer) = (self.backlogs.clone(), self.added.clone());
        Ok(self.store.commit(bytes, move |txn| {
            txn.require_room()?;
            let (now, mut added) = (txn.now(), Backlog::default());
            for entry in &entries {
                if let Some(bytes) = Self::queue(target).push_new(txn, now, entry)? {
                    added = Backlog { hints: added.hints + 1, bytes: added.bytes + bytes as u64 };
                }
            }
            txn.on_commit(move || {
                let mut backlogs = backlogs.lock();
                let backlog = backlogs.entry(target).or_default();
                *backlog = Backlog { hints: backlog.hints + added.hints, bytes: backlog.bytes + added.bytes };
                drop(permit);
                replayer.notify_one();
            });
            Ok(())
        }))
    }

    /// Forgets hints that were delivered or have expired.
    pub async fn remove(&self, target: NodeId, hints: Vec<Due<Entry>>) -> Result<()> {
        let backlogs = self.backlogs.clone();
        let remove = self.store.commit(0, move |txn| {
            hints.iter().for_each(|hint| hint.remove(txn));
            txn.on_commit(move || {
                let mut backlogs = backlogs.lock();
                let backlog = backlogs.entry(target).or_default();
                backlog.hints = backlog.hints.saturating_sub(hints.len() as u64);
                backlog.bytes = backlog.bytes.saturating_sub(hints.iter().map(|hint| hint.bytes as u64).sum());
                if backlog.hints == 0 {
                    backlogs.remove(&target);
                }
            });
            Ok(())
        });
        remove.await
    }
}
