//! Durable queues of work, ordered by time.
//!
//! An item usually carries the time of the event that caused it, and its consumer adds the delay,
//! so that a changed setting also applies to what is already queued.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::{KeyRange, Kv, Space, Step, Store, Txn, decode, encode};
use crate::env::Time;
use crate::fault::{Fault, Result};

const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum QueueId {
    Hints = 1,
    Tombstones = 2,
    Purges = 3,
    WantedBlocks = 4,
    UnwantedBlocks = 5,
    Trims = 6,
    RefAudits = 7,
    PieceAudits = 8,
    Superseded = 9,
    Releases = 10,
    EndedUploads = 11,
    PartAudits = 12,
    DeletedBuckets = 13,
    VersionChores = 14,
    ParkedBlocks = 15,
}

pub struct Queue<T> {
    prefix: Vec<u8>,
    item: PhantomData<fn(T) -> T>,
}

/// An item that stays in its queue until it is removed.
pub struct Due<T> {
    pub time: Time,
    pub item: T,
    /// As stored.
    pub bytes: usize,
    key: Vec<u8>,
}

impl<T> Due<T> {
    pub fn remove(&self, txn: &mut Txn) {
        txn.delete(Space::Queues, self.key.clone());
    }
}

/// For each queue, a time before which it is empty. A scan from the very start would wade through
/// every deleted key that the database has not yet compacted away.
#[derive(Default)]
pub(super) struct Heads {
    times: Mutex<BTreeMap<Vec<u8>, Time>>,
    scanning: Mutex<()>,
    /// For the consumers that wait for their queue's head to be lowered.
    lowered: Mutex<BTreeMap<Vec<u8>, Arc<Notify>>>,
}

impl Heads {
    pub fn lower(&self, pushed: impl IntoIterator<Item = (Vec<u8>, Time)>) {
        let mut times = self.times.lock();
        for (prefix, time) in pushed {
            if let Some(head) = times.get_mut(&prefix).filter(|head| time < **head) {
                *head = time;
                self.lowered.lock().get(&prefix).inspect(|lowered| lowered.notify_waiters());
            }
        }
    }

    fn scan(
        &self,
        kv: &dyn Kv,
        prefix: &[u8],
        mut visit: impl FnMut(Time, &[u8], &[u8]) -> Result<Step>,
    ) -> Result<()> {
        let _alone = self.scanning.lock();
        // Raised before the scan and lowered after it, so that a push in between is not lost.
        let head = self.times.lock().insert(prefix.to_vec(), Time(u64::MAX)).unwrap_or_default();
        if head == Time(u64::MAX) {
            return Ok(());
        }
        let mut first = None;
        let range = KeyRange::prefix(prefix).starting_at([prefix, &head.0.to_be_bytes()].concat());
        let scanned = kv.scan(Space::Queues, &range, &mut |key, value| {
            let time = key.get(prefix.len()..).and_then(|rest| rest.first_chunk().copied());
            let time = Time(u64::from_be_bytes(time.ok_or_else(|| Fault::Corrupt("a queue's key".into()))?));
            first.get_or_insert(time);
            visit(time, key, value)
        });
        self.lower(if scanned.is_ok() { first } else { Some(head) }.map(|time| (prefix.to_vec(), time)));
        scanned
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> Queue<T> {
    pub fn new(id: QueueId) -> Self {
        Self::named(id, &[])
    }

    /// One of several queues under `id`, whose names all have one length.
    pub fn named(id: QueueId, name: &[u8]) -> Self {
        Self { prefix: [&[id as u8], name].concat(), item: PhantomData }
    }

    /// Equal items at the same time are one.
    pub fn push(&self, txn: &mut Txn, time: Time, item: &T) -> Result<()> {
        let (key, value) = self.record(txn, time, item)?;
        txn.put(Space::Queues, key, value);
        Ok(())
    }

    /// Like `push`, but returns the size as stored, or `None` if the item was already there.
    pub fn push_new(&self, txn: &mut Txn, time: Time, item: &T) -> Result<Option<usize>> {
        let (key, value) = self.record(txn, time, item)?;
        let bytes = txn.get(Space::Queues, &key)?.is_none().then_some(key.len() + value.len());
        txn.put(Space::Queues, key, value);
        Ok(bytes)
    }

    fn record(&self, txn: &mut Txn, time: Time, item: &T) -> Result<(Vec<u8>, Vec<u8>)> {
        let value = encode(item)?;
        txn.pushed.push((self.prefix.clone(), time));
        Ok(([&self.prefix[..], &time.0.to_be_bytes(), &blake3::hash(&value).as_bytes()[..16]].concat(), value))
    }

    /// The oldest items up to the time `until`: at most `limit`, and a bounded number of bytes.
    pub async fn due(&self, store: &Store, until: Time, limit: usize) -> Result<Vec<Due<T>>> {
        if store.0.queue_heads.times.lock().get(&self.prefix).is_some_and(|&head| head > until) {
            return Ok(Vec::new());
        }
        let (heads, prefix) = (store.0.queue_heads.clone(), self.prefix.clone());
        let page = move |kv: &dyn Kv| {
            let (mut due, mut total) = (Vec::new(), 0);
            heads.scan(kv, &prefix, |time, key, value| {
                if time <= until {
                    let bytes = key.len() + value.len();
                    total += bytes;
                    due.push(Due { time, item: decode("a queue", value)?, bytes, key: key.to_vec() });
                }
                Ok(Step::next_if(time <= until && due.len() < limit && total < PAGE_BYTES))
            })?;
            Ok(due)
        };
        store.read(page).await
    }

    /// Waits until the queue may have an item older than `limit`. Returns a time before which it has none.
    pub async fn has_item_before(&self, store: &Store, limit: Time) -> Time {
        let heads = &store.0.queue_heads;
        let lowered = heads.lowered.lock().entry(self.prefix.clone()).or_default().clone();
        loop {
            let notified = lowered.notified();
            let head = heads.times.lock().get(&self.prefix).copied().unwrap_or_default();
            if head < limit {
                return head;
            }
            notified.await;
        }
    }

    /// Counts up to `limit` items.
    pub async fn len(&self, store: &Store, limit: u64) -> Result<u64> {
        let (heads, prefix) = (store.0.queue_heads.clone(), self.prefix.clone());
        let count = move |kv: &dyn Kv| {
            let mut count = 0;
            heads.scan(kv, &prefix, |_, _, _| {
                count += 1;
                Ok(Step::next_if(count < limit))
            })?;
            Ok(count)
        };
        store.read(count).await
    }
}
