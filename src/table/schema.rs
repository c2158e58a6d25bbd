//! What makes one table differ from another.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::vacate::{Vacate, vacate};
use crate::crdt::{Claim, Crdt, Register};
use crate::env::Time;
use crate::fault::Result;
use crate::layout::Partition;
use crate::store::{Txn, decode, encode};

/// Stored as the first byte of every key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableId(pub u8);

impl TableId {
    pub const LAYOUTS: Self = Self(1);
    pub const KEYS: Self = Self(2);
    pub const BUCKET_NAMES: Self = Self(3);
    pub const BUCKETS: Self = Self(4);
    pub const OBJECTS: Self = Self(5);
    pub const UPLOADS: Self = Self(6);
    pub const PARTS: Self = Self(7);
    pub const PIECES: Self = Self(8);
    pub const BLOCK_REFS: Self = Self(9);
    pub const VERSIONS: Self = Self(10);
    pub const VERSION_MARKS: Self = Self(11);
}

/// Where a row lies on the ring. The first byte is its partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub [u8; 4]);

impl Position {
    pub fn hash_of(bytes: &[u8]) -> Self {
        Self::prefix_of(blake3::hash(bytes).as_bytes())
    }

    /// For keys that begin with a hash.
    pub fn prefix_of(bytes: &[u8]) -> Self {
        Self(bytes.first_chunk().copied().unwrap_or_default())
    }

    pub fn partition(self) -> Partition {
        self.0[0]
    }
}

pub trait Value: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> Value for T {}

pub trait Row: Crdt + Value {
    /// For a row that must not stay for good, a tombstone or one with an unfinished proposal: the
    /// time before which it overrides writes.
    fn transient(&self) -> Option<Time>;

    /// Whether it takes more room than `old`, in the end.
    fn adds_to(&self, old: Option<&Self>) -> bool;
}

impl<T: Value> Row for Register<T> {
    fn transient(&self) -> Option<Time> {
        (self.value.is_none() || self.accepted.is_some()).then_some(self.stamp.time)
    }

    fn adds_to(&self, old: Option<&Self>) -> bool {
        let edits = |old: &Self| old.value.is_some() && old.stamp.writer == self.stamp.writer;
        self.candidates().next().is_some() && !old.is_some_and(edits)
    }
}

impl<T: Value> Row for Claim<T> {
    fn transient(&self) -> Option<Time> {
        self.held().is_none().then_some(Time::default())
    }

    fn adds_to(&self, _: Option<&Self>) -> bool {
        self.held().is_some()
    }
}

pub trait Schema: Send + Sync + 'static {
    const ID: TableId;
    const NAME: &'static str;
    /// A catalog table is small. Partition 0's replicas are its quorum, every node keeps a copy,
    /// and its tombstones are kept for ever.
    const CATALOG: bool = false;

    type Row: Row;
    /// What a listing shows of a row; `()` in tables that are not listed.
    type Listed: Value;

    /// Rows at one position can be scanned together.
    fn position(key: &[u8]) -> Position {
        if Self::CATALOG { Position::default() } else { Position::hash_of(key) }
    }

    /// Stored apart in key order, so that a listing reads nothing else.
    fn listed(_row: &Self::Row) -> Option<Register<Self::Listed>> {
        None
    }

    /// Rows at the same position that follow from this one. A replica merges them whenever it is
    /// sent the row, even if the row loses, so they are on every replica that ever had it.
    fn derived(_key: &[u8], _row: &Self::Row) -> Result<Vec<Entry>> {
        Ok(Vec::new())
    }

    /// Runs on each replica, in the transaction that changes a row. `new` is `None` when the
    /// replica drops its copy, which says nothing about the other replicas.
    fn changed(_txn: &mut Txn, _key: &[u8], _old: Option<&Self::Row>, _new: Option<&Self::Row>) -> Result<()> {
        Ok(())
    }
}

/// One row of any table, encoded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub table: TableId,
    pub key: Bytes,
    pub row: Bytes,
}

impl Entry {
    pub fn new<S: Schema>(key: Bytes, row: &S::Row) -> Result<Self> {
        Ok(Self { table: S::ID, key, row: encode(row)?.into() })
    }

    pub fn len(&self) -> usize {
        self.key.len() + self.row.len()
    }
}

/// A row after a merge that changed it.
pub(super) struct Changed {
    pub row: Vec<u8>,
    /// The listed form, if it is live.
    pub listed: Option<Vec<u8>>,
    pub was_listed: bool,
    pub transient: Option<Time>,
    pub adds_data: bool,
}

type Apply = fn(&mut Txn, &[u8], Option<&[u8]>, &[u8], &mut Vec<Entry>) -> Result<Option<Changed>>;

/// A schema with its types erased, so that one replica and one repair serve every table.
#[derive(Clone, Copy)]
pub struct Rules {
    pub id: TableId,
    pub name: &'static str,
    pub catalog: bool,
    pub position: fn(&[u8]) -> Position,
    pub merge: fn(&[u8], &[u8]) -> Result<Vec<u8>>,
    /// Merges an incoming row into the stored one, runs the schema's hook, and collects the derived rows.
    pub(super) apply: Apply,
    /// The listed form of a row, if that is live.
    pub(super) listed: fn(&[u8]) -> Result<Option<Vec<u8>>>,
    /// Only for tables with conditional writes.
    pub vacate: Option<Vacate>,
    /// Runs the schema's hook, and tells whether the row was listed.
    pub(super) dropped: fn(&mut Txn, &[u8], &[u8]) -> Result<bool>,
}

impl Rules {
    pub fn of<S: Schema>() -> Self {
        Self {
            id: S::ID,
            name: S::NAME,
            catalog: S::CATALOG,
            position: S::position,
            merge: |a, b| {
                let mut row: S::Row = decode(S::NAME, a)?;
                row.merge(decode(S::NAME, b)?);
                encode(&row)
            },
            apply: apply::<S>,
            listed: |row| live_listed::<S>(&decode(S::NAME, row)?).map(|listed| encode(&listed)).transpose(),
            vacate: None,
            dropped: |txn, key, row| {
                let row = decode(S::NAME, row)?;
                S::changed(txn, key, Some(&row), None)?;
                Ok(live_listed::<S>(&row).is_some())
            },
        }
    }

    /// For a table with conditional writes whose tombstones are purged.
    pub fn conditional<T: Value, S: Schema<Row = Register<T>>>() -> Self {
        Self {
            vacate: Some(|quorums, view, rested| Box::pin(vacate::<T, S>(quorums, view, rested))),
            ..Self::of::<S>()
        }
    }

    pub fn partition(&self, key: &[u8]) -> Partition {
        (self.position)(key).partition()
    }
}

fn live_listed<S: Schema>(row: &S::Row) -> Option<Register<S::Listed>> {
    S::listed(row).filter(|listed| listed.value.is_some())
}

fn apply<S: Schema>(
    txn: &mut Txn,
    key: &[u8],
    stored: Option<&[u8]>,
    incoming: &[u8],
    derived: &mut Vec<Entry>,
) -> Result<Option<Changed>> {
    if stored == Some(incoming) {
        return Ok(None);
    }
    let mut new: S::Row = decode(S::NAME, incoming)?;
    *derived = S::derived(key, &new)?;
    let old: Option<S::Row> = stored.map(|bytes| decode(S::NAME, bytes)).transpose()?;
    let row = match &old {
        None => incoming.to_vec(),
        Some(old) => {
            new.merge(old.clone());
            encode(&new)?
        }
    };
    if stored == Some(&row) {
        return Ok(None);
    }
    S::changed(txn, key, old.as_ref(), Some(&new))?;
    Ok(Some(Changed {
        row,
        listed: live_listed::<S>(&new).map(|listed| encode(&listed)).transpose()?,
        was_listed: old.as_ref().and_then(live_listed::<S>).is_some(),
        transient: new.transient(),
        adds_data: new.adds_to(old.as_ref()),
    }))
}
