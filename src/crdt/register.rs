//! A register ordered by stamps, which also carries the Paxos acceptor for its next value.
//!
//! Purging a tombstone must not split one Paxos instance in two, so its successor is first decided
//! to be a *vacant marker*. A marker and a missing row are the same base. A value created from a
//! missing row has time 0, below every plain write, and beats a leftover marker by being born after
//! the marker's date. That one rule is not transitive across rows from before the marker, which is why
//! a marker is dropped only once those can no longer arrive. docs/consistency.md has the argument.

use serde::{Deserialize, Serialize};

use super::Crdt;
use crate::env::Time;

/// For how many nodes a register remembers the last conditional write that won.
const WINNERS_KEPT: usize = 16;

/// Orders the values of one register. A stamp stands for exactly one value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Time,
    /// Unique to the plain write that chose `time`. With time 0, it is when the row was created.
    pub writer: u64,
    /// Conditional writes since then. No plain write can sort between two steps.
    pub step: u64,
}

impl Stamp {
    /// The stamp of a plain write that must win over `highest`.
    pub fn after(highest: Stamp, now: Time, writer: u64) -> Self {
        Self { time: now.max(Time(highest.time.0.saturating_add(1))), writer, step: 0 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    /// Round 0 is kept for proposing a vacant marker, and so needs no prepare.
    pub round: u64,
    pub proposer: u64,
}

/// One conditional write. A node runs one at a time on each row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Author {
    pub node: u64,
    pub operation: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Proposal<T> {
    pub ballot: Ballot,
    /// Who first proposed it; others may have carried it on.
    pub author: Author,
    /// The next row's `stamp`, `value` and `vacant`.
    pub stamp: Stamp,
    pub value: Option<T>,
    pub vacant: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Register<T> {
    pub stamp: Stamp,
    /// `None` once deleted.
    pub value: Option<T>,
    /// In a vacant marker, its date: after every birth that it overrides and before every one that
    /// follows it, on any clock. With no stamp, when the row was last seen to be missing.
    pub vacant: Option<Time>,
    /// Each node's last conditional write that won, since the last plain write; oldest first.
    pub winners: Vec<Author>,
    /// The acceptor's state for the successor of this row. It is dropped when the row is passed.
    pub promise: Option<Ballot>,
    pub accepted: Option<Box<Proposal<T>>>,
}

/// What a missing row stands for.
impl<T> Default for Register<T> {
    fn default() -> Self {
        Self::new(Stamp::default(), None)
    }
}

impl<T> Register<T> {
    pub fn new(stamp: Stamp, value: Option<T>) -> Self {
        Self { stamp, value, vacant: None, winners: Vec::new(), promise: None, accepted: None }
    }

    fn is_unstamped(&self) -> bool {
        self.stamp == Stamp::default()
    }

    /// Whether this is a vacant marker or a missing row.
    pub fn is_vacant(&self) -> bool {
        self.vacant.is_some() || self.is_unstamped()
    }

    /// Whether one Paxos instance decides the successor of both.
    pub fn is_same_base<U>(&self, other: &Register<U>) -> bool {
        self.stamp == other.stamp || (self.is_vacant() && other.is_vacant())
    }

    /// Whether a value with this stamp would replace the row. One born before a marker's date would not.
    pub fn yields_to(&self, stamp: Stamp) -> bool {
        stamp > self.stamp || Self::new(stamp, None).outlives(self)
    }

    /// The stamp that a conditional write would take.
    pub(super) fn next_stamp(&self, now: Time) -> Stamp {
        if self.is_unstamped() {
            Stamp { time: Time(0), writer: now.0, step: 1 }
        } else {
            Stamp { step: self.stamp.step.saturating_add(1), ..self.stamp }
        }
    }

    /// This row as a prepare message.
    pub fn promising(self, ballot: Ballot, now: Time) -> Self {
        let vacant = if self.is_unstamped() { self.vacant.max(Some(now)) } else { self.vacant };
        Self { promise: self.promise.max(Some(ballot)), vacant, ..self }
    }

    /// The proposal, in round 0, that a vacant marker follows this tombstone.
    pub fn vacancy(&self, now: Time) -> Proposal<T> {
        let (ballot, author) = Default::default();
        Proposal { ballot, author, stamp: self.next_stamp(now), value: None, vacant: Some(now) }
    }

    /// The row that follows this one once Paxos has chosen `proposal`.
    pub fn successor(&self, Proposal { author, stamp, value, vacant, .. }: Proposal<T>) -> Self {
        let earlier = self.winners.iter().filter(|winner| !self.is_vacant() && winner.node != author.node);
        let mut winners: Vec<_> = earlier.copied().chain([author]).collect();
        winners.drain(..winners.len().saturating_sub(WINNERS_KEPT));
        Self { winners, vacant, ..Self::new(stamp, value) }
    }

    /// Whether `author` won the instance that followed `base`, if this later row can tell.
    pub fn was_won_by<U>(&self, author: Author, base: &Register<U>) -> Option<bool> {
        let same_line = (self.stamp.time, self.stamp.writer) == (base.stamp.time, base.stamp.writer);
        let descends = (same_line && self.stamp.step > base.stamp.step) || (base.is_vacant() && self.born().is_some());
        match self.winners.iter().find(|winner| winner.node == author.node) {
            Some(winner) if *winner == author => Some(true),
            None if self.winners.len() >= WINNERS_KEPT => None,
            _ => (descends && !self.is_unstamped()).then_some(false),
        }
    }

    /// The value and any accepted proposal: all that a reader may yet be given.
    pub fn candidates(&self) -> impl Iterator<Item = &T> {
        self.value.iter().chain(self.accepted.iter().flat_map(|proposal| &proposal.value))
    }

    /// The same place in the order, over another view of the value and with no acceptor.
    pub fn project<U>(&self, view: impl FnOnce(&T) -> Option<U>) -> Register<U> {
        Register { vacant: self.vacant, ..Register::new(self.stamp, self.value.as_ref().and_then(view)) }
    }

    /// For a row that grew from a missing one, when that was.
    fn born(&self) -> Option<Time> {
        if self.is_unstamped() { self.vacant } else { (self.stamp.time == Time(0)).then_some(Time(self.stamp.writer)) }
    }

    /// Whether `marker` is a vacant marker that some replica had dropped before this row began.
    fn outlives(&self, marker: &Self) -> bool {
        !marker.is_unstamped() && marker.vacant.is_some() && self.born() > marker.vacant
    }

    fn merge_acceptor(&mut self, other: Self) {
        let rank = |accepted: &Option<Box<Proposal<T>>>| accepted.as_ref().map(|p| (p.ballot, p.vacant));
        self.promise = self.promise.max(other.promise);
        if rank(&other.accepted) > rank(&self.accepted) {
            self.accepted = other.accepted;
        }
    }
}

impl<T> Crdt for Register<T> {
    fn merge(&mut self, mut other: Self) {
        if self.stamp == other.stamp {
            self.vacant = self.vacant.max(other.vacant);
            return self.merge_acceptor(other);
        }
        if other.outlives(self) || (other.stamp > self.stamp && !self.outlives(&other)) {
            std::mem::swap(self, &mut other);
        }
        // A row that holds only an acceptor's state joins the marker, since they are one base.
        if self.is_unstamped() {
            std::mem::swap(self, &mut other);
            self.merge_acceptor(other);
        }
    }
}
