//! Runs a batch of changes as one write, each seeing those before it.

use bytes::Bytes;

use super::disk::{Batch, KeyRange, Kv, Space, Step};
use super::queue::Heads;
use crate::env::{Started, Time};
use crate::fault::{Fault, Result};

type Slot = (Space, Vec<u8>);

pub struct Txn<'a> {
    kv: &'a dyn Kv,
    now: Time,
    batch: Batch,
    /// What each write replaced in `batch`, in case its change fails.
    undo: Vec<(Slot, Option<Option<Bytes>>)>,
    on_commit: Vec<Box<dyn FnOnce()>>,
    /// The queues that were pushed to, and for when.
    pub(super) pushed: Vec<(Vec<u8>, Time)>,
    low_on_room: Option<bool>,
}

impl Txn<'_> {
    pub fn now(&self) -> Time {
        self.now
    }

    pub fn get(&self, space: Space, key: &[u8]) -> Result<Option<Bytes>> {
        match self.batch.get(&(space, key.to_vec())) {
            Some(pending) => Ok(pending.clone()),
            None => Ok(self.kv.get(space, key)?.map(Bytes::from)),
        }
    }

    /// Whether any value in `range` passes `test`.
    pub fn any(&self, space: Space, range: &KeyRange, test: impl Fn(&[u8]) -> Result<bool>) -> Result<bool> {
        let pending = self.batch.range((space, range.start.clone())..);
        for (_, value) in pending.take_while(|((other, key), _)| *other == space && range.ends_after(key)) {
            if value.as_deref().map_or(Ok(false), &test)? {
                return Ok(true);
            }
        }
        let mut found = false;
        self.kv.scan(space, range, &mut |key, value| {
            found = !self.batch.contains_key(&(space, key.to_vec())) && test(value)?;
            Ok(Step::next_if(!found))
        })?;
        Ok(found)
    }

    pub fn put(&mut self, space: Space, key: Vec<u8>, value: impl Into<Bytes>) {
        self.set((space, key), Some(value.into()));
    }

    pub fn delete(&mut self, space: Space, key: Vec<u8>) {
        self.set((space, key), None);
    }

    fn set(&mut self, slot: Slot, value: Option<Bytes>) {
        let before = self.batch.insert(slot.clone(), value);
        self.undo.push((slot, before));
    }

    /// Runs `action` once this change is durable, before anyone is told so.
    pub fn on_commit(&mut self, action: impl FnOnce() + 'static) {
        self.on_commit.push(Box::new(action));
    }

    /// Refuses when the disk has room left only for deleting.
    pub fn require_room(&mut self) -> Result<()> {
        if self.low_on_room.is_none() {
            self.low_on_room = Some(self.kv.room()?.is_low());
        }
        if self.low_on_room == Some(true) { Err(Fault::DiskFull) } else { Ok(()) }
    }

    /// Undoes `change` if it fails.
    pub fn attempt<T>(&mut self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let (writes, actions) = (self.undo.len(), self.on_commit.len());
        change(self).inspect_err(|_| {
            self.on_commit.truncate(actions);
            for (slot, before) in self.undo.drain(writes..).rev() {
                match before {
                    Some(value) => self.batch.insert(slot, value),
                    None => self.batch.remove(&slot),
                };
            }
        })
    }
}

/// Told how the write went.
type Completion = Box<dyn FnOnce(&Result<()>)>;

pub(super) type Job = Box<dyn FnOnce(&mut Txn) -> Completion + Send>;

pub(super) fn job<T, F>(change: F) -> (Job, Started<T>)
where
    T: Send + 'static,
    F: FnOnce(&mut Txn) -> Result<T> + Send + 'static,
{
    let (done, result) = Started::channel();
    let job: Job = Box::new(move |txn| {
        let outcome = txn.attempt(change);
        Box::new(move |written| drop(done.send(written.clone().and(outcome))))
    });
    (job, result)
}

pub(super) fn commit(kv: &dyn Kv, heads: &Heads, now: Time, jobs: Vec<Job>) {
    let (batch, undo, on_commit, pushed) = Default::default();
    let mut txn = Txn { kv, now, batch, undo, on_commit, pushed, low_on_room: None };
    let completions: Vec<_> = jobs.into_iter().map(|job| job(&mut txn)).collect();
    let written = match &txn.batch {
        batch if batch.is_empty() => Ok(()),
        #[cfg(test)]
        batch if crate::env::Bug::AckBeforeSync.is_planted() => kv.write_unsynced(batch),
        batch => kv.write(batch),
    };
    if written.is_ok() {
        heads.lower(txn.pushed);
        txn.on_commit.into_iter().for_each(|action| action());
    }
    completions.into_iter().for_each(|complete| complete(&written));
}
