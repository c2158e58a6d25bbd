//! Values that replicas can merge in any order.

mod claim;
mod lww;
mod register;
#[cfg(test)]
pub mod tests;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

pub use claim::Claim;
pub use lww::Lww;
pub use register::{Author, Ballot, Proposal, Register, Stamp};

/// `merge` is commutative, associative and idempotent.
pub trait Crdt {
    fn merge(&mut self, other: Self);
}

/// Merges by maximum.
impl Crdt for u64 {
    fn merge(&mut self, other: Self) {
        *self = other.max(*self);
    }
}

impl<T: Crdt> Crdt for Option<T> {
    fn merge(&mut self, other: Self) {
        match (self.as_mut(), other) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (None, theirs) => *self = theirs,
            (Some(_), None) => {}
        }
    }
}

impl<K: Ord, V: Crdt> Crdt for BTreeMap<K, V> {
    fn merge(&mut self, other: Self) {
        for (key, theirs) in other {
            match self.entry(key) {
                Entry::Occupied(ours) => ours.into_mut().merge(theirs),
                Entry::Vacant(slot) => drop(slot.insert(theirs)),
            }
        }
    }
}
