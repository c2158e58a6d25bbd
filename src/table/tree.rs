//! A Merkle tree for each partition of a table.
//!
//! A branch's hash is the sum of its rows' digests, so a write changes one stored leaf, in its own
//! transaction. Roots are kept in memory. Branches below the leaves are summed from the rows.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::rows::{Digest, Rows};
use super::{Position, TableId};
use crate::fault::{Fault, Result};
use crate::layout::{PARTITIONS, Partition};
use crate::store::{KeyRange, Kv, Space, Step, Txn, decode, encode};

const ROOT_BITS: u8 = 8;
const LEAF_BITS: u8 = 16;
const FAN_OUT_BITS: u8 = 4;

/// The rows whose positions share their first `bits` bits with `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Branch {
    first: Position,
    bits: u8,
}

impl Branch {
    pub fn root(partition: Partition) -> Self {
        Self { first: Position([partition, 0, 0, 0]), bits: ROOT_BITS }
    }

    pub fn partition(self) -> Partition {
        self.first.partition()
    }

    /// `None` for a single position.
    pub fn children(self) -> Option<impl Iterator<Item = Branch>> {
        let (first, bits) = (u32::from_be_bytes(self.first.0), self.bits.checked_add(FAN_OUT_BITS)?);
        let shift = 32u8.checked_sub(bits)?;
        Some(
            (0..1 << FAN_OUT_BITS)
                .map(move |n: u32| Self { first: Position((first | n << shift).to_be_bytes()), bits }),
        )
    }

    /// The places of its rows.
    pub fn places(self) -> KeyRange {
        let width = 1 << (32 - self.bits.clamp(ROOT_BITS, 32));
        let end = u32::from_be_bytes(self.first.0).checked_add(width);
        KeyRange { start: self.first.0.to_vec(), end: end.map(|end| end.to_be_bytes().to_vec()) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sum {
    hash: u128,
    pub rows: u64,
}

impl Sum {
    fn of(digest: Option<Digest>) -> Self {
        digest.map_or_else(Self::default, |digest| Self { hash: u128::from_le_bytes(digest), rows: 1 })
    }

    fn plus(self, other: Self) -> Self {
        Self { hash: self.hash.wrapping_add(other.hash), rows: self.rows.wrapping_add(other.rows) }
    }

    fn minus(self, other: Self) -> Self {
        Self { hash: self.hash.wrapping_sub(other.hash), rows: self.rows.wrapping_sub(other.rows) }
    }
}

pub(super) struct Tree {
    table: TableId,
    roots: Arc<Mutex<[Sum; PARTITIONS]>>,
}

/// A leaf's key is its table and its first position.
fn leaf_slot(table: TableId, Position([partition, leaf, ..]): Position) -> Vec<u8> {
    vec![table.0, partition, leaf, 0, 0]
}

impl Tree {
    pub fn open(kv: &dyn Kv, table: TableId) -> Result<Self> {
        let mut roots = [Sum::default(); PARTITIONS];
        kv.scan(Space::Tree, &KeyRange::prefix(&[table.0]), &mut |slot, leaf| {
            let partition = slot.get(1).ok_or_else(|| Fault::Corrupt("a Merkle leaf's key".into()))?;
            let root = &mut roots[usize::from(*partition)];
            *root = root.plus(decode("a Merkle leaf", leaf)?);
            Ok(Step::Next)
        })?;
        Ok(Self { table, roots: Arc::new(Mutex::new(roots)) })
    }

    pub fn replace(&self, txn: &mut Txn, position: Position, old: Option<Digest>, new: Option<Digest>) -> Result<()> {
        let (slot, change) = (leaf_slot(self.table, position), Sum::of(new).minus(Sum::of(old)));
        let leaf = txn.get(Space::Tree, &slot)?.map_or(Ok(Sum::default()), |leaf| decode("a Merkle leaf", &leaf))?;
        match leaf.plus(change) {
            Sum { rows: 0, .. } => txn.delete(Space::Tree, slot),
            leaf => txn.put(Space::Tree, slot, encode(&leaf)?),
        }
        let roots = self.roots.clone();
        txn.on_commit(move || {
            let root = &mut roots.lock()[usize::from(position.partition())];
            *root = root.plus(change);
        });
        Ok(())
    }
}

impl Rows {
    pub fn root(&self, partition: Partition) -> Sum {
        self.tree.roots.lock()[usize::from(partition)]
    }

    pub(super) fn total(&self, partitions: &[Partition]) -> Sum {
        let roots = self.tree.roots.lock();
        partitions.iter().fold(Sum::default(), |all, &partition| all.plus(roots[usize::from(partition)]))
    }

    /// Tombstones included.
    pub fn count(&self) -> u64 {
        self.tree.roots.lock().iter().fold(Sum::default(), |all, &root| all.plus(root)).rows
    }

    pub(super) fn sum(&self, kv: &dyn Kv, branch: Branch) -> Result<Sum> {
        let mut sum = Sum::default();
        if branch.bits <= ROOT_BITS {
            sum = self.root(branch.partition());
        } else if branch.bits <= LEAF_BITS {
            kv.scan(Space::Tree, &branch.places().under(&[self.rules.id.0]), &mut |_, leaf| {
                sum = sum.plus(decode("a Merkle leaf", leaf)?);
                Ok(Step::Next)
            })?;
        } else {
            self.scan(kv, &branch.places(), |row| {
                sum = sum.plus(Sum::of(Some(row.digest)));
                Ok(true)
            })?;
        }
        Ok(sum)
    }
}
