//! Explores every schedule of conditional writes and purges on one row with three replicas.
//!
//! The rows are real `Register`s. `steps` mirrors the coordinators in `paxos`, `vacate` and
//! `repair::purge`, and must change with them. A round needs only a quorum and a coordinator may stop
//! anywhere, which covers lost messages and crashes. docs/consistency.md has the bounds and the counts.

mod history;
mod row;
mod state;
mod steps;
mod tests;

use stateright::{Model, Property};

use crate::crdt::{Register, Stamp};
use crate::env::Time;
use history::{Effect, History, OLD, PLAIN, Requests, Value};
use row::Row;
use state::{GRACE, PAIRS, PURGER, Phase, REPLICAS, Replica, State};

/// What the replicas hold at first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Start {
    Missing,
    Value,
    /// A delete is on two replicas, and the third has the old value.
    Tombstone,
    /// A delete that failed is on one replica, and the others have no row. It is the plain writer's.
    LoneTombstone,
    /// Every replica has had the marker for the grace period, and the purger is about to drop it.
    Dropping,
}

/// A change to the protocol that must break it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    NoMarker,
    MarkerDatedNow,
    RetryAcrossMarker,
    NoPrepare,
    AcceptorLeftOutOfSync,
}

#[derive(Clone, Copy, Debug)]
struct Scenario {
    start: Start,
    requests: Requests,
    /// Which of the two conditional writers and the plain one take part.
    writers: [bool; 3],
    /// For each coordinator. After that it gives up, as it would at its deadline.
    ballots: u8,
    purges: u8,
    /// How many requests or copies of a replica's row may be held back, and arrive at any later time.
    delays: u8,
    /// Whether any replica may merge another's row at any time.
    syncs: bool,
    /// Whether a replica may be lost and replaced. Not with purges, which wait for a settled layout.
    replacement: bool,
    flaw: Option<Flaw>,
    /// The names of the states in `SIGHTS` that must be reached.
    sights: &'static [&'static str],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    Begin { who: usize },
    Serve { who: usize, at: usize },
    BeginPurge { at: usize },
    Wait,
    Sync { from: usize, to: usize },
    Delay { row: Row, is_old: bool },
    Deliver { at: usize },
    Replace { at: usize },
}

impl Model for Scenario {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let plain = |time, value| Row::of(Register::new(Stamp { time: Time(time), writer: 7, step: 0 }, value));
        let (value, tombstone) = (plain(1, Some(OLD)), plain(GRACE, None));
        let rows = match self.start {
            Start::Missing => [Row::MISSING; REPLICAS],
            Start::Value => [value; REPLICAS],
            Start::Tombstone | Start::Dropping => [value, tombstone, tombstone],
            Start::LoneTombstone => [Row::MISSING, Row::MISSING, tombstone],
        };
        let mut state = State {
            replicas: rows.map(|row| Replica { row, ..Replica::default() }),
            coordinators: Default::default(),
            rested: Row::MISSING,
            late: None,
            delays: 0,
            purges: 0,
            waits: 0,
            replaced: false,
            history: History::new((self.start == Start::Value).then_some(OLD)),
        };
        if self.start == Start::LoneTombstone {
            state.history.begin(PLAIN, self.requests);
            state.stop(PLAIN, Phase::Done(None));
        }
        if self.start == Start::Dropping {
            self.start_purge(&mut state, tombstone);
            while state.coordinators[PURGER].phase != Phase::Wait {
                (0..REPLICAS).for_each(|at| self.serve(&mut state, PURGER, at));
            }
            Self::wait(&mut state);
        }
        state.replicas.sort_unstable();
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let replicas = &state.replicas;
        // Of replicas in the same state, one stands for all.
        let distinct: Vec<_> = (0..REPLICAS).filter(|&at| at == 0 || replicas[at] != replicas[at - 1]).collect();
        let may_delay = state.late.is_none() && state.delays < self.delays;
        for (who, coordinator) in state.coordinators.iter().enumerate() {
            match coordinator.phase {
                Phase::Idle if who < PURGER && self.writers[who] => actions.push(Action::Begin { who }),
                Phase::Wait => actions.push(Action::Wait),
                Phase::Idle | Phase::Done(_) => {}
                phase => {
                    let unasked = distinct.iter().filter(|&&at| !replicas[at].answered[who]);
                    actions.extend(unasked.map(|&at| Action::Serve { who, at }));
                    if may_delay && phase != Phase::Read && phase != Phase::Drop {
                        actions.push(Action::Delay { row: coordinator.request, is_old: coordinator.is_old });
                    }
                }
            }
        }
        for &at in &distinct {
            let row = replicas[at].row;
            if row != Row::MISSING {
                let is_transient = || row.get().value.is_none() || row.get().accepted.is_some();
                if state.purges < self.purges && state.coordinators[PURGER].phase == Phase::Idle && is_transient() {
                    actions.push(Action::BeginPurge { at });
                }
                if self.syncs {
                    let others = distinct.iter().filter(|&&to| replicas[to].row != row);
                    actions.extend(others.map(|&to| Action::Sync { from: at, to }));
                }
                actions.extend(may_delay.then_some(Action::Delay { row, is_old: false }));
            }
            actions.extend(state.late.map(|_| Action::Deliver { at }));
            actions.extend((self.replacement && !state.replaced).then_some(Action::Replace { at }));
        }
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let mut state = last.clone();
        match action {
            Action::Begin { who } => {
                state.history.begin(who, self.requests);
                state.start_round(who, Phase::Read, Row::MISSING);
            }
            Action::Serve { who, at } => self.serve(&mut state, who, at),
            Action::BeginPurge { at } => self.start_purge(&mut state, last.replicas[at].row),
            Action::Wait => Self::wait(&mut state),
            Action::Sync { from, to } => {
                let merged = last.replicas[to].row.merged(self.synced(last.replicas[from].row));
                state.replicas[to].row = Some(merged).filter(|&merged| merged != last.replicas[to].row)?;
            }
            Action::Delay { row, is_old } => (state.late, state.delays) = (Some((row, is_old)), last.delays + 1),
            Action::Deliver { at } => state.replicas[at].row = last.replicas[at].row.merged(state.late.take()?.0),
            Action::Replace { at } => self.replace(&mut state, at),
        }
        state.replicas.sort_unstable();
        state.read_if_agreed(self);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let sights = self.sights.iter().map(|name| SIGHTS.iter().find(|(known, _)| known == name).unwrap());
        let sometimes = sights.map(|&(name, check)| Property::sometimes(name, check));
        PROMISES.into_iter().map(|(name, check)| Property::always(name, check)).chain(sometimes).collect()
    }
}

type Check = (&'static str, fn(&Scenario, &State) -> bool);

fn winners(state: &State) -> impl Iterator<Item = usize> {
    (0..PLAIN).filter(|&who| state.answer(who) == Some(Effect::Written))
}

fn holds(state: &State, test: impl Fn(&Register<Value>) -> bool) -> bool {
    state.replicas.iter().any(|replica| test(replica.row.get()))
}

/// Whether a plain delete can make the condition true a second time.
fn may_be_deleted(scenario: &Scenario, state: &State) -> bool {
    scenario.requests.plain.is_none() && state.coordinators[PLAIN].phase != Phase::Idle
}

const PROMISES: [Check; 6] = [
    // Or else every later ballot would carry it on, and none would end.
    ("an accepted proposal can replace its row", |_, state| {
        !holds(state, |row| row.accepted.as_ref().is_some_and(|proposal| !row.yields_to(proposal.stamp)))
    }),
    ("one winner", |scenario, state| winners(state).count() < 2 || may_be_deleted(scenario, state)),
    ("one value for a stamp", |_, state| {
        let rows = state.replicas.map(|replica| replica.row.get());
        PAIRS.into_iter().all(|(a, b)| rows[a].stamp != rows[b].stamp || rows[a].value == rows[b].value)
    }),
    ("the past never overrides a winner", |_, state| {
        let stands = |who| state.reads().iter().all(|row| row.get().value == Some(who as Value));
        state.coordinators[PLAIN].phase != Phase::Idle || winners(state).all(stands)
    }),
    ("a refusal never takes effect", |_, state| {
        let mut refused =
            (0..PLAIN).filter(|&who| matches!(state.answer(who), Some(Effect::Refused | Effect::Nothing)));
        refused.all(|who| !holds(state, |row| row.value == Some(who as Value)))
    }),
    ("linearizable", |_, state| state.reads().iter().all(|row| state.history.allows(row.get().value))),
];

const SIGHTS: [Check; 10] = [
    ("a win and a 412", |_, state| {
        winners(state).count() == 1 && (0..PLAIN).any(|who| state.answer(who) == Some(Effect::Refused))
    }),
    ("a 409", |_, state| (0..PLAIN).any(|who| state.answer(who) == Some(Effect::Nothing))),
    ("an unknown outcome", |_, state| state.coordinators[..PLAIN].iter().any(|it| it.phase == Phase::Done(None))),
    ("a proposal is carried on", |_, state| {
        holds(state, |row| {
            row.accepted.as_ref().is_some_and(|it| it.author.node != 0 && it.author.node != it.ballot.proposer + 1)
        })
    }),
    ("the marker and a missing row are both bases", |_, state| {
        let base = |who: usize| state.coordinators[who].attempt.map(|attempt| attempt.base.get());
        base(0).zip(base(1)).is_some_and(|(a, b)| a.stamp != b.stamp && a.is_same_base(b))
    }),
    ("a newborn value meets the marker", |_, state| {
        state.waits > 0
            && holds(state, |row| row.value.is_some() && row.stamp.time == Time(0))
            && holds(state, |row| row.vacant.is_some() && row.stamp.time > Time(0))
    }),
    ("a marker takes a full ballot", |_, state| {
        holds(state, |row| row.accepted.as_ref().is_some_and(|it| it.vacant.is_some() && it.ballot.round > 0))
    }),
    ("the row is gone", |_, state| state.waits > 0 && state.replicas.iter().all(|it| it.row == Row::MISSING)),
    ("a plain write passes a winner", |_, state| {
        winners(state).count() == 1 && state.reads().iter().all(|row| row.get().stamp.writer == PLAIN as u64)
    }),
    ("a win after a replacement", |_, state| state.replaced && winners(state).count() == 1),
];
