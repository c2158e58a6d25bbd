//! A register ordered by stamps, which also carries the Paxos acceptor for its next value.

use serde::{Deserialize, Serialize};

use super::Crdt;
use crate::env::Time;

/// How many conditional writers in a row a register remembers, so that each can learn that it won.
const WINNERS_KEPT: usize = 16;

/// Orders the values of one register. A stamp stands for exactly one value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Time,
    /// Unique to the plain write that chose `time`.
    pub writer: u64,
    /// Conditional writes since then. No plain write can sort between two steps.
    pub step: u64,
}

impl Stamp {
    /// The stamp of a plain write that must win over `highest`.
    pub fn after(highest: Stamp, now: Time, writer: u64) -> Self {
        Self { time: now.max(Time(highest.time.0.saturating_add(1))), writer, step: 0 }
    }

    pub fn next_step(self) -> Self {
        Self { step: self.step.saturating_add(1), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    pub round: u64,
    /// Unique to the conditional write.
    pub proposer: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Proposal<T> {
    pub ballot: Ballot,
    /// The conditional write that first proposed `value`; others may have carried it on.
    pub author: u64,
    pub value: Option<T>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Register<T> {
    pub stamp: Stamp,
    /// `None` once deleted.
    pub value: Option<T>,
    /// The authors of the last steps up to `stamp.step`, oldest first.
    pub winners: Vec<u64>,
    /// The acceptor's state for the successor of `stamp`. It is dropped when the stamp rises.
    pub promise: Option<Ballot>,
    pub accepted: Option<Box<Proposal<T>>>,
}

/// What a row that was never written stands for.
impl<T> Default for Register<T> {
    fn default() -> Self {
        Self::new(Stamp::default(), None)
    }
}

impl<T> Register<T> {
    pub fn new(stamp: Stamp, value: Option<T>) -> Self {
        Self { stamp, value, winners: Vec::new(), promise: None, accepted: None }
    }

    /// The row that follows this one once Paxos has chosen `proposal`.
    pub fn successor(&self, proposal: Proposal<T>) -> Self {
        let kept = self.winners.len().saturating_sub(WINNERS_KEPT - 1);
        let winners = self.winners.iter().skip(kept).copied().chain([proposal.author]).collect();
        Self { winners, ..Self::new(self.stamp.next_step(), proposal.value) }
    }

    /// The author of the value that followed `base`, if this row descends from it and remembers.
    pub fn winner_after(&self, base: Stamp) -> Option<u64> {
        if (self.stamp.time, self.stamp.writer) != (base.time, base.writer) {
            return None;
        }
        let steps = usize::try_from(self.stamp.step.checked_sub(base.step)?).ok()?;
        self.winners.get(self.winners.len().checked_sub(steps)?).copied()
    }

    /// The value and any accepted proposal: all that a reader may yet be given.
    pub fn candidates(&self) -> impl Iterator<Item = &T> {
        self.value.iter().chain(self.accepted.iter().flat_map(|proposal| &proposal.value))
    }

    /// The same stamp over another view of the value, with no acceptor.
    pub fn project<U>(&self, view: impl FnOnce(&T) -> U) -> Register<U> {
        Register::new(self.stamp, self.value.as_ref().map(view))
    }
}

impl<T> Crdt for Register<T> {
    fn merge(&mut self, other: Self) {
        if other.stamp > self.stamp {
            *self = other;
        } else if other.stamp == self.stamp {
            self.promise = self.promise.max(other.promise);
            if other.accepted.as_ref().map(|p| p.ballot) > self.accepted.as_ref().map(|p| p.ballot) {
                self.accepted = other.accepted;
            }
        }
    }
}
