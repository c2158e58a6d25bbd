//! How one replica stores the rows of one table.
//!
//! | space | key | value |
//! |---|---|---|
//! | `Rows` | table, position, key | digest, row |
//! | `Index` | table, key | partition, listed form; only while the row is live |
//!
//! A row, its index entry, its Merkle leaf and whatever its schema queues change in one transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::tree::Tree;
use super::{Entry, Position, Rules, Schema, TableId};
use crate::fault::{Fault, Result};
use crate::store::{KeyRange, Kv, Queue, QueueId, Space, Step, Txn, decode};

/// Stands for a key and its row.
pub type Digest = [u8; 16];

fn digest(key: &[u8], row: &[u8]) -> Digest {
    let mut digest = Digest::default();
    let mut hasher = blake3::Hasher::new();
    hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(row).finalize_xof().fill(&mut digest);
    digest
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub digest: Digest,
    pub row: Bytes,
}

impl Stored {
    pub(super) fn parse(value: Bytes) -> Result<Self> {
        let (digest, row) = split(&value)?;
        Ok(Self { digest, row: value.slice_ref(row) })
    }
}

fn split(value: &[u8]) -> Result<(Digest, &[u8])> {
    let (digest, row) = value.split_first_chunk().ok_or_else(|| Fault::Corrupt("a stored row is too short".into()))?;
    Ok((*digest, row))
}

/// Names one exact state of one row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RowState {
    pub table: TableId,
    pub key: Bytes,
    pub digest: Digest,
}

impl RowState {
    pub fn of(entry: &Entry) -> Self {
        Self { table: entry.table, key: entry.key.clone(), digest: digest(&entry.key, &entry.row) }
    }
}

/// Tombstones and unfinished proposals, by the later of their own time and their arrival here.
pub fn tombstones() -> Queue<RowState> {
    Queue::new(QueueId::Tombstones)
}

fn slot(table: TableId, position: Position, key: &[u8]) -> Vec<u8> {
    [&[table.0][..], &position.0, key].concat()
}

/// For the hook of another table at the same position.
pub fn stored_row<S: Schema>(txn: &Txn, key: &[u8]) -> Result<Option<S::Row>> {
    txn.get(Space::Rows, &slot(S::ID, S::position(key), key))?
        .map(|value| decode(S::NAME, split(&value)?.1))
        .transpose()
}

/// A stored row, as a scan passes it.
pub struct Visited<'a> {
    /// The position and then the key, by which rows are ordered.
    pub place: &'a [u8],
    pub key: &'a [u8],
    pub digest: Digest,
    pub row: &'a [u8],
}

pub struct Rows {
    pub rules: Rules,
    pub(super) tree: Tree,
    changes: Arc<AtomicU64>,
}

impl Rows {
    pub fn open(kv: &dyn Kv, rules: Rules) -> Result<Self> {
        Ok(Self { rules, tree: Tree::open(kv, rules.id)?, changes: Arc::default() })
    }

    /// Rises after each change to a catalog table, so that caches know when they are stale.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    pub(super) fn slot_of(&self, key: &[u8]) -> Vec<u8> {
        self.slot((self.rules.position)(key), key)
    }

    fn slot(&self, position: Position, key: &[u8]) -> Vec<u8> {
        slot(self.rules.id, position, key)
    }

    fn index_slot(&self, key: &[u8]) -> Vec<u8> {
        [&[self.rules.id.0], key].concat()
    }

    pub fn get(&self, txn: &Txn, key: &[u8]) -> Result<Option<Stored>> {
        txn.get(Space::Rows, &self.slot_of(key))?.map(Stored::parse).transpose()
    }

    /// Returns whether the stored row changed. With `needs_room`, a disk that is low refuses new data.
    /// The rows that follow from `incoming` are left in `derived`.
    pub fn merge(
        &self,
        txn: &mut Txn,
        key: &Bytes,
        incoming: &[u8],
        needs_room: bool,
        derived: &mut Vec<Entry>,
    ) -> Result<bool> {
        let position = (self.rules.position)(key);
        let slot = self.slot(position, key);
        let old = txn.get(Space::Rows, &slot)?.map(Stored::parse).transpose()?;
        let Some(new) = (self.rules.apply)(txn, key, old.as_ref().map(|old| &*old.row), incoming, derived)? else {
            return Ok(false);
        };
        let digest = digest(key, &new.row);
        if self.rules.catalog {
            let changes = self.changes.clone();
            txn.on_commit(move || _ = changes.fetch_add(1, Ordering::Release));
        } else {
            if needs_room && new.adds_data {
                txn.require_room()?;
            }
            if let Some(time) = new.transient {
                tombstones().push(
                    txn,
                    time.max(txn.now()),
                    &RowState { table: self.rules.id, key: key.clone(), digest },
                )?;
            }
        }
        match new.listed {
            Some(listed) => {
                txn.put(Space::Index, self.index_slot(key), [&[position.partition()], &listed[..]].concat())
            }
            None if new.was_listed => txn.delete(Space::Index, self.index_slot(key)),
            None => {}
        }
        txn.put(Space::Rows, slot, [&digest[..], &new.row].concat());
        self.tree.replace(txn, position, old.map(|old| old.digest), Some(digest))?;
        Ok(true)
    }

    /// Drops this replica's copy, unless it has changed from `digest`.
    pub fn remove(&self, txn: &mut Txn, key: &[u8], digest: Digest) -> Result<bool> {
        let Some(old) = self.get(txn, key)?.filter(|old| old.digest == digest) else { return Ok(false) };
        let position = (self.rules.position)(key);
        txn.delete(Space::Rows, self.slot(position, key));
        if (self.rules.dropped)(txn, key, &old.row)? {
            txn.delete(Space::Index, self.index_slot(key));
        }
        self.tree.replace(txn, position, Some(digest), None)?;
        Ok(true)
    }

    /// Whether any row passes `test`, among those at `position` whose keys start with `prefix`.
    pub fn any(
        &self,
        txn: &Txn,
        position: Position,
        prefix: &[u8],
        test: impl Fn(&[u8]) -> Result<bool>,
    ) -> Result<bool> {
        txn.any(Space::Rows, &KeyRange::prefix(&self.slot(position, prefix)), |value| test(split(value)?.1))
    }

    /// Visits the rows whose places are in `places`, for as long as `visit` returns true.
    pub fn scan(&self, kv: &dyn Kv, places: &KeyRange, mut visit: impl FnMut(Visited) -> Result<bool>) -> Result<()> {
        kv.scan(Space::Rows, &places.under(&[self.rules.id.0]), &mut |slot, value| {
            let (place, key) = slot.get(1..).zip(slot.get(5..)).ok_or_else(|| Fault::Corrupt("a row's key".into()))?;
            let (digest, row) = split(value)?;
            visit(Visited { place, key, digest, row }).map(Step::next_if)
        })
    }
}
