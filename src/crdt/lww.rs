//! A last-writer-wins value, for settings that operators edit.

use serde::{Deserialize, Serialize};

use super::Crdt;
use crate::env::Time;

/// Of two edits at the same time the greater value wins, so no writer id is needed.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lww<T> {
    time: Time,
    pub value: T,
}

impl<T> Lww<T> {
    /// The edit wins over everything that this copy has seen, whatever the clock says.
    pub fn set(&mut self, now: Time, value: T) {
        *self = Self { time: now.max(Time(self.time.0.saturating_add(1))), value };
    }
}

impl<T: Ord> Crdt for Lww<T> {
    fn merge(&mut self, other: Self) {
        if other > *self {
            *self = other;
        }
    }
}
