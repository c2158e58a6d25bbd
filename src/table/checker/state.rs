//! Three replicas of one row, and the rounds that coordinators run against them.

use super::Scenario;
use super::history::{Effect, History, WRITERS};
use super::row::Row;
use crate::env::Time;

pub const REPLICAS: usize = 3;
pub const QUORUM: usize = 2;
pub const PAIRS: [(usize, usize); 3] = [(0, 1), (0, 2), (1, 2)];
/// The coordinators are the writers, and then the purger.
pub const PURGER: usize = WRITERS;

pub const GRACE: u64 = 1000;
/// Just under half the grace period.
const SKEW: u64 = 490;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Replica {
    pub row: Row,
    /// For each coordinator, whether this replica has answered its current round.
    pub answered: [bool; WRITERS + 1],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    #[default]
    Idle,
    Read,
    WriteBack,
    Prepare,
    Accept,
    Put,
    // The purger's own rounds, which go to every replica.
    ProposeMarker,
    Spread,
    Wait,
    Drop,
    /// With the client's answer, unless that was 5xx.
    Done(Option<Effect>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Attempt {
    pub base: Row,
    /// A row that holds nothing but the proposal, as its `accepted`.
    pub proposal: Row,
    pub sent: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Coordinator {
    pub phase: Phase,
    pub request: Row,
    /// The merge of the answers so far.
    pub merged: Row,
    pub attempt: Option<Attempt>,
    pub round: u8,
    pub ballots_run: u8,
    /// It was running when a spread ended, so it cannot outlast the wait that follows.
    pub is_old: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    /// Sorted, since nothing depends on which replica is which.
    pub replicas: [Replica; REPLICAS],
    pub coordinators: [Coordinator; WRITERS + 1],
    /// The row from which the purger set out, while it runs a full ballot.
    pub rested: Row,
    /// A message that may arrive anywhere at any time, and whether it must do so before the wait ends.
    pub late: Option<(Row, bool)>,
    pub delays: u8,
    pub purges: u8,
    pub waits: u8,
    pub replaced: bool,
    pub history: History,
}

impl State {
    /// The purger's clock is true. The others are as wrong as they may be, in the direction that hurts:
    /// births before a wait are dated late, and all else early.
    pub fn clock(&self, who: usize) -> Time {
        let now = GRACE * (1 + u64::from(self.waits));
        Time(match who {
            PURGER => now,
            0 | 1 if self.waits == 0 => now + SKEW + who as u64,
            _ => now - SKEW + who as u64,
        })
    }

    pub fn start_round(&mut self, who: usize, phase: Phase, request: Row) {
        self.replicas.iter_mut().for_each(|replica| replica.answered[who] = false);
        self.coordinators[who] = Coordinator { phase, request, merged: request, ..self.coordinators[who] };
    }

    /// Forgets all that the coordinator held.
    pub fn stop(&mut self, who: usize, phase: Phase) {
        self.start_round(who, phase, Row::MISSING);
        self.coordinators[who] = Coordinator { phase, ..Coordinator::default() };
        match phase {
            Phase::Done(Some(effect)) => self.history.answer(who, effect),
            Phase::Idle => self.rested = Row::MISSING,
            _ => {}
        }
    }

    pub fn answer(&self, who: usize) -> Option<Effect> {
        if let Phase::Done(answer) = self.coordinators[who].phase { answer } else { None }
    }

    /// What each quorum would give to a read.
    pub fn reads(&self) -> [Row; 3] {
        PAIRS.map(|(a, b)| self.replicas[a].row.merged(self.replicas[b].row))
    }

    /// A read of two replicas that agree changes nothing, so one is made whenever it can be.
    pub fn read_if_agreed(&mut self, scenario: &Scenario) {
        let rows = self.replicas.map(|replica| replica.row.get());
        if let Some((a, _)) = PAIRS.into_iter().find(|&(a, b)| rows[a].stamp == rows[b].stamp) {
            self.history.read(rows[a].value, scenario.requests);
        }
    }
}
