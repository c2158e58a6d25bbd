//! Buckets, and the names that lead to them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::access::{Account, Sharing};
use super::{AccessKey, BucketLock, Error, KeyUid, Quotas, Result, Tags, lifecycle};
use crate::crdt::Register;
use crate::env::Time;
use crate::id::define_id;
use crate::store::{Queue, QueueId, Txn};
use crate::table::{Schema, TableId};

define_id!(
    /// Random, so that a name which is used again shows none of the old objects.
    BucketId,
    16
);

impl BucketId {
    /// From the key of a row that belongs to a bucket.
    pub(super) fn of_row(key: &[u8]) -> Self {
        Self(key.first_chunk().copied().unwrap_or_default())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Rights {
    pub read: bool,
    pub write: bool,
    pub owner: bool,
}

impl Rights {
    pub const ALL: Self = Self { read: true, write: true, owner: true };

    pub fn any(self) -> bool {
        self != Self::default()
    }

    /// Sets each right that `which` has to `allowed`.
    pub(super) fn set(self, which: Rights, allowed: bool) -> Self {
        let choose = |named: bool, before: bool| if named { allowed } else { before };
        Self {
            read: choose(which.read, self.read),
            write: choose(which.write, self.write),
            owner: choose(which.owner, self.owner),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    /// It has never been enabled.
    Off,
    Enabled,
    Suspended,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: BucketId,
    pub name: String,
    /// Its other global names.
    pub aliases: BTreeSet<String>,
    pub created: Time,
    pub grants: BTreeMap<KeyUid, Rights>,
    /// The key that is shown as its owner. Only `grants` give rights.
    pub owner: Account,
    pub sharing: Sharing,
    pub versioning: Versioning,
    pub lock: Option<BucketLock>,
    pub tags: Tags,
    pub lifecycle: Vec<lifecycle::Rule>,
    pub quotas: Quotas,
    /// Set by a delete while it checks that the bucket is empty. A writer that sees it clears it,
    /// which makes that delete fail.
    pub(super) closing: Option<u64>,
}

impl Bucket {
    /// `owner` gets all rights.
    pub(super) fn new(id: BucketId, name: &str, created: Time, owner: Option<&AccessKey>) -> Self {
        Self {
            id,
            name: name.into(),
            aliases: BTreeSet::new(),
            created,
            grants: owner.map(|owner| (owner.uid, Rights::ALL)).into_iter().collect(),
            owner: owner.map_or_else(|| Account::nobody(name), Account::from),
            sharing: Sharing::default(),
            versioning: Versioning::Off,
            lock: None,
            tags: Tags::new(),
            lifecycle: Vec::new(),
            quotas: Quotas::default(),
            closing: None,
        }
    }

    pub fn rights(&self, key: &AccessKey) -> Rights {
        self.grants.get(&key.uid).copied().unwrap_or_default()
    }

    pub fn global_names(&self) -> impl Iterator<Item = &String> {
        [&self.name].into_iter().chain(&self.aliases)
    }
}

/// Deleted buckets that may still have uploads, each with whether this is its last sweep.
pub fn deleted_buckets() -> Queue<(BucketId, bool)> {
    Queue::new(QueueId::DeletedBuckets)
}

pub struct Buckets;

impl Schema for Buckets {
    const ID: TableId = TableId::BUCKETS;
    const NAME: &'static str = "buckets";
    const CATALOG: bool = true;
    type Row = Register<Bucket>;
    type Listed = ();

    fn changed(txn: &mut Txn, _: &[u8], old: Option<&Self::Row>, new: Option<&Self::Row>) -> crate::fault::Result<()> {
        match (old.and_then(|old| old.value.as_ref()), new.map(|new| &new.value)) {
            (Some(bucket), Some(None)) => deleted_buckets().push(txn, txn.now(), &(bucket.id, false)),
            _ => Ok(()),
        }
    }
}

/// A name that leads to a deleted bucket is free.
pub struct BucketNames;

impl Schema for BucketNames {
    const ID: TableId = TableId::BUCKET_NAMES;
    const NAME: &'static str = "bucket_names";
    const CATALOG: bool = true;
    type Row = Register<BucketId>;
    type Listed = ();
}

/// AWS's rules for general purpose buckets.
pub fn check_bucket_name(name: &str) -> Result<()> {
    let is_alphanumeric = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| label.starts_with(is_alphanumeric) && label.ends_with(is_alphanumeric);
    Err(Error::InvalidBucketName(if !(3..=63).contains(&name.len()) {
        "must have 3 to 63 characters"
    } else if !name.chars().all(|c| is_alphanumeric(c) || c == '.' || c == '-') {
        "may hold only lower-case letters, digits, dots and hyphens"
    } else if !name.split('.').all(is_label) {
        "must have a letter or digit at each end and on each side of a dot"
    } else if name.split('.').count() == 4 && name.chars().all(|c| c.is_ascii_digit() || c == '.') {
        "must not look like an IP address"
    } else {
        return Ok(());
    }))
}
