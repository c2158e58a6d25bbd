//! The rows that keep the versions of a key. They share the position of its head, the row in the
//! objects table, so that one transaction on a replica can change them all.
//!
//! A version's *order* is the stamp with which it was written to the head. It is also its id.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::body::{Body, HasBody, note_superseded};
use super::object::{Objects, Place};
use super::{ListedObject, Object, Usage, compound_key, usage};
use crate::block::BodyId;
use crate::crdt::{Register, Stamp};
use crate::env::Time;
use crate::fault::Result;
use crate::store::{KeyRange, Queue, QueueId, Txn};
use crate::table::{Entry, Position, Schema, TableId, stored_row};

pub(super) const SUFFIX_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum VersionId {
    /// Of an object that was written while versioning was off or suspended.
    Null,
    Id(Stamp),
}

impl VersionId {
    pub fn parse(text: &str) -> Option<Self> {
        let mut suffix = [0; SUFFIX_BYTES];
        match hex::decode_to_slice(text, &mut suffix) {
            Ok(()) => (suffix[0] < 0x80).then(|| Self::Id(order_of(suffix))),
            Err(_) => (text == "null").then_some(Self::Null),
        }
    }
}

impl std::fmt::Display for VersionId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Id(order) => f.write_str(&hex::encode(suffix_of(*order))),
        }
    }
}

/// Sorts the newest first, and starts with a byte below 0x80.
pub(super) fn suffix_of(Stamp { time, writer, step }: Stamp) -> [u8; SUFFIX_BYTES] {
    let mut suffix = [0; SUFFIX_BYTES];
    for (bytes, word) in suffix.chunks_mut(8).zip([!time.0 & u64::MAX >> 1, !writer, !step]) {
        bytes.copy_from_slice(&word.to_be_bytes());
    }
    suffix
}

fn order_of(suffix: [u8; SUFFIX_BYTES]) -> Stamp {
    let word = |at: usize| !u64::from_be_bytes(suffix.as_chunks().0[at]);
    Stamp { time: Time(word(0) & u64::MAX >> 1), writer: word(1), step: word(2) }
}

fn position_of_head(row_key: &[u8]) -> Position {
    compound_key::split::<SUFFIX_BYTES>(row_key).map(|(head, _)| Objects::position(&head)).unwrap_or_default()
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub object: Object,
    /// Deleted as far as clients can tell. The row becomes a tombstone once no replica's head could
    /// bring it back.
    pub removed: bool,
}

impl HasBody for Version {
    fn body(&self) -> &Body {
        &self.object.body
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedVersion {
    pub object: ListedObject,
    pub is_delete_marker: bool,
}

/// What the writer does next, and a replica repeats in case the writer died.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum VersionChore {
    /// See that the head is the newest live version, looking from this order down.
    CheckHead(Bytes, Stamp),
    RemoveOlderNulls(Bytes),
    /// Turn a removed version into a tombstone.
    Bury(Bytes, Stamp),
}

pub fn version_chores() -> Queue<VersionChore> {
    Queue::new(QueueId::VersionChores)
}

pub struct Versions;

impl Versions {
    pub(super) fn key(head: &[u8], order: Stamp) -> Bytes {
        compound_key::join(head, &suffix_of(order))
    }

    /// The versions of one key, newest first.
    pub(super) fn all(head: &[u8]) -> KeyRange {
        KeyRange { start: compound_key::join(head, &[]).into(), end: Some(compound_key::join(head, &[0x80]).into()) }
    }
}

impl Schema for Versions {
    const ID: TableId = TableId::VERSIONS;
    const NAME: &'static str = "versions";
    type Row = Register<Version>;
    type Listed = ListedVersion;

    fn position(key: &[u8]) -> Position {
        position_of_head(key)
    }

    fn listed(row: &Self::Row) -> Option<Register<ListedVersion>> {
        Some(row.project(|Version { object, removed }| {
            (!removed).then(|| ListedVersion { object: object.listed(), is_delete_marker: object.is_delete_marker })
        }))
    }

    fn derived(key: &[u8], row: &Self::Row) -> Result<Vec<Entry>> {
        let Some(Version { object, removed }) = &row.value else { return Ok(Vec::new()) };
        let (head, _) = compound_key::split::<SUFFIX_BYTES>(key)?;
        let null = object
            .is_null
            .then(|| Marks::entry(Versions::key(&head, object.order), (!removed).then_some(object.order)));
        let body = object.body.id().map(|body| Marks::entry(Marks::body_key(&head, body), Some(object.order)));
        null.into_iter().chain(body).collect()
    }

    fn changed(txn: &mut Txn, key: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> Result<()> {
        note_superseded(txn, (Self::ID, key), old, new, |_| true)?;
        usage::count::<_, Self>(txn, key, [old, new], |version| Usage {
            bytes: if version.removed { 0 } else { version.object.size },
            ..Usage::default()
        })?;
        let was_removed = old.and_then(|old| old.value.as_ref()).map(|version| version.removed);
        let Some(Version { object, removed }) = new.and_then(|new| new.value.as_ref()) else { return Ok(()) };
        let ((head, _), now) = (compound_key::split::<SUFFIX_BYTES>(key)?, txn.now());
        if *removed && was_removed != Some(true) {
            version_chores().push(txn, now, &VersionChore::Bury(head, object.order))?;
        } else if was_removed.is_none() {
            if object.is_null {
                version_chores().push(txn, now, &VersionChore::RemoveOlderNulls(head.clone()))?;
            }
            let current = stored_row::<Objects>(txn, &head)?.and_then(|row| row.value);
            if current.is_none_or(|current| current.order < object.order) {
                version_chores().push(txn, now, &VersionChore::CheckHead(head, object.order))?;
            }
        }
        Ok(())
    }
}

/// The version row that a head implies.
pub(super) fn implied_by_head(head: &[u8], object: &Object) -> Result<Option<Entry>> {
    let row = || Register::new(object.order, Some(Version { object: object.clone(), removed: false }));
    (object.place == Place::Both).then(|| Entry::new::<Versions>(Versions::key(head, object.order), &row())).transpose()
}

/// Finds a version without reading all the others: the live null versions of a key, under the same
/// keys as in `Versions`, and the version that holds a body. Each mark is set once and cleared once.
pub struct Marks;

impl Marks {
    pub(super) fn body_key(head: &[u8], body: BodyId) -> Bytes {
        compound_key::join(head, &[&[0x80; SUFFIX_BYTES - size_of::<BodyId>()][..], &body.0].concat())
    }

    pub(super) fn entry(key: Bytes, order: Option<Stamp>) -> Result<Entry> {
        let stamp = Stamp { time: Time(if order.is_some() { 1 } else { 2 }), ..Stamp::default() };
        Entry::new::<Self>(key, &Register::new(stamp, order))
    }
}

impl Schema for Marks {
    const ID: TableId = TableId::VERSION_MARKS;
    const NAME: &'static str = "version_marks";
    type Row = Register<Stamp>;
    type Listed = ();

    fn position(key: &[u8]) -> Position {
        position_of_head(key)
    }
}
