//! A value that is made once and given up once.

use serde::{Deserialize, Serialize};

use super::Crdt;

/// Its key must be unique to one operation, so that every `Held` under a key is the same and
/// `Released` can be final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim<T> {
    Held(T),
    Released,
}

impl<T> Claim<T> {
    pub fn held(&self) -> Option<&T> {
        match self {
            Claim::Held(value) => Some(value),
            Claim::Released => None,
        }
    }
}

impl<T> Crdt for Claim<T> {
    fn merge(&mut self, other: Self) {
        if matches!(other, Claim::Released) {
            *self = other;
        }
    }
}
