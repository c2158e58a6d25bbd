//! What each coordinator does, one replica's answer at a time. Each step names the code that it mirrors.

use super::history::{Effect, PLAIN, Value};
use super::row::Row;
use super::state::{Attempt, Coordinator, GRACE, PURGER, Phase, QUORUM, REPLICAS, State};
use super::{Flaw, Scenario};
use crate::crdt::{Author, Ballot, Proposal, Register, Stamp};
use crate::env::Time;

fn author(who: usize) -> Author {
    Author { node: who as u64 + 1, operation: 1 }
}

fn proposal_in(row: Row) -> Option<Proposal<Value>> {
    row.get().accepted.as_deref().cloned()
}

fn accepting(row: &Register<Value>, proposal: Proposal<Value>) -> Row {
    Row::of(Register { accepted: Some(Box::new(proposal)), ..row.clone() })
}

fn is_marker(row: Row) -> bool {
    row.get().is_vacant() && row.get().accepted.is_none()
}

impl Scenario {
    /// One replica serves a coordinator's request, and its answer arrives.
    pub(super) fn serve(&self, state: &mut State, who: usize, at: usize) {
        let Coordinator { phase, request, merged: before, .. } = state.coordinators[who];
        let replica = &mut state.replicas[at];
        match phase {
            Phase::Read => {}
            Phase::Drop if replica.row == request => replica.row = Row::MISSING,
            Phase::Drop => {}
            _ => replica.row = replica.row.merged(request),
        }
        replica.answered[who] = true;
        let answer = replica.row;
        let echoes = matches!(phase, Phase::Read | Phase::Prepare | Phase::Accept | Phase::ProposeMarker);
        let merged = if echoes { before.merged(answer) } else { before };
        state.coordinators[who].merged = merged;

        let needed =
            if matches!(phase, Phase::ProposeMarker | Phase::Spread | Phase::Drop) { REPLICAS } else { QUORUM };
        if state.replicas.iter().filter(|replica| replica.answered[who]).count() < needed {
            return;
        }
        match phase {
            // `Table::set_after`
            Phase::Read if who == PLAIN => {
                let stamp = Stamp::after(merged.get().stamp, state.clock(who), who as u64);
                state.start_round(who, Phase::Put, Row::of(Register::new(stamp, self.requests.plain)));
            }
            // `Quorums::write_back`: those who answered with the merged row count.
            Phase::Read if before != answer => {
                for (other, replica) in state.replicas.iter_mut().enumerate() {
                    replica.answered[who] &= merged == if other == at { answer } else { before };
                }
                state.coordinators[who] =
                    Coordinator { phase: Phase::WriteBack, request: merged, ..state.coordinators[who] };
            }
            Phase::Read | Phase::WriteBack => self.judge(state, who, merged),
            // `Table::ask_acceptors`
            Phase::Prepare | Phase::Accept
                if !(merged.get().is_same_base(request.get()) && merged.get().promise == request.get().promise) =>
            {
                state.start_round(who, Phase::Read, Row::MISSING);
            }
            Phase::Prepare => Self::propose(state, who, request, merged),
            Phase::Accept => {
                state.coordinators[who].attempt = None;
                state.start_round(who, Phase::Put, Row::of(request.get().successor(proposal_in(request).unwrap())));
            }
            Phase::Put if who != PLAIN && request.get().winners.last() != Some(&author(who)) => {
                state.start_round(who, Phase::Read, Row::MISSING);
            }
            Phase::Put => Self::finish(state, who, Some(Effect::Written), request),
            // `vacate`
            Phase::ProposeMarker => {
                let row = merged.get();
                match proposal_in(merged).filter(|_| row.stamp == request.get().stamp && row.promise.is_none()) {
                    Some(chosen) => state.start_round(who, Phase::Spread, Row::of(row.successor(chosen))),
                    None => Self::contest(state, request),
                }
            }
            Phase::Spread => {
                state.start_round(who, Phase::Wait, request);
                for writer in &mut state.coordinators[..PURGER] {
                    writer.is_old = !matches!(writer.phase, Phase::Idle | Phase::Done(_));
                }
                state.late = state.late.map(|(row, _)| (row, true));
            }
            Phase::Drop => state.stop(who, Phase::Idle),
            Phase::Idle | Phase::Wait | Phase::Done(_) => unreachable!("there is no request to serve"),
        }
    }

    /// The body of the loop in `Table::update_with`, from its read on.
    fn judge(&self, state: &mut State, who: usize, row: Row) {
        let (base, now, coordinator) = (row.get(), state.clock(who), state.coordinators[who]);
        let last = coordinator.attempt.filter(|last| last.sent);
        let yields_to = |last: Attempt| {
            base.yields_to(proposal_in(last.proposal).unwrap().stamp) || self.flaw == Some(Flaw::RetryAcrossMarker)
        };
        let attempt = match last.map(|last| (last, base.was_won_by(author(who), last.base.get()))) {
            Some((last, _)) if base.is_same_base(last.base.get()) && yields_to(last) => last,
            Some((_, None)) => return Self::finish(state, who, None, row),
            Some((_, Some(true))) => return Self::finish(state, who, Some(Effect::Written), row),
            _ => {
                let write = |value| Proposal { value, vacant: None, ..base.vacancy(now) };
                let proposal = match (who, base.stamp == state.rested.get().stamp, &base.accepted, base.value) {
                    (PURGER, true, Some(_), _) => write(base.value),
                    (PURGER, true, None, None) if !base.is_vacant() => base.vacancy(self.marker_date(state)),
                    _ if who != PURGER && base.value == self.requests.expected => write(Some(who as Value)),
                    _ => return Self::finish(state, who, Some(Effect::Refused), row),
                };
                let proposal = accepting(&Register::default(), Proposal { author: author(who), ..proposal });
                Attempt { base: Row::of(base.project(|_| None)), proposal, sent: false }
            }
        };
        if coordinator.ballots_run == self.ballots {
            return Self::finish(state, who, (!attempt.sent).then_some(Effect::Nothing), Row::MISSING);
        }
        let round = base.promise.map_or(0, |promise| promise.round as u8).max(coordinator.round) + 1;
        state.coordinators[who] =
            Coordinator { attempt: Some(attempt), round, ballots_run: coordinator.ballots_run + 1, ..coordinator };
        let prepare = Row::of(base.clone().promising(Ballot { round: round.into(), proposer: who as u64 }, now));
        if self.flaw == Some(Flaw::NoPrepare) {
            Self::propose(state, who, prepare, prepare);
        } else {
            state.start_round(who, Phase::Prepare, prepare);
        }
    }

    /// `Table::run_ballot`, after the prepare.
    fn propose(state: &mut State, who: usize, prepare: Row, promised: Row) {
        let ours = state.coordinators[who].attempt.as_mut().unwrap();
        let proposal = proposal_in(promised).or(proposal_in(ours.proposal)).unwrap();
        ours.sent |= proposal.author == author(who);
        let accept = accepting(prepare.get(), Proposal { ballot: prepare.get().promise.unwrap(), ..proposal });
        state.start_round(who, Phase::Accept, accept);
    }

    /// `update_with` returns `answer` and `row`.
    fn finish(state: &mut State, who: usize, answer: Option<Effect>, row: Row) {
        state.stop(who, if who == PURGER { Phase::Idle } else { Phase::Done(answer) });
        if who == PURGER && answer.is_some() && row != Row::MISSING && is_marker(row) {
            state.start_round(who, Phase::Spread, row);
        }
    }

    /// `Core::spread` and `vacate`, for a row from the queue of tombstones.
    pub(super) fn start_purge(&self, state: &mut State, rested: Row) {
        let row = rested.get();
        state.purges += 1;
        if is_marker(rested) || (self.flaw == Some(Flaw::NoMarker) && row.accepted.is_none()) {
            state.start_round(PURGER, Phase::Spread, rested);
        } else if row.value.is_none() && row.promise.is_none() {
            state.start_round(PURGER, Phase::ProposeMarker, accepting(row, row.vacancy(self.marker_date(state))));
        } else {
            Self::contest(state, rested);
        }
    }

    fn contest(state: &mut State, rested: Row) {
        state.rested = Row::of(Register::new(rested.get().stamp, None));
        state.start_round(PURGER, Phase::Read, Row::MISSING);
    }

    /// `Table::marker_date`
    fn marker_date(&self, state: &State) -> Time {
        Time(state.clock(PURGER).0 + if self.flaw == Some(Flaw::MarkerDatedNow) { 0 } else { GRACE / 2 })
    }

    /// The grace period passes. What was under way before it has ended, or was lost.
    pub(super) fn wait(state: &mut State) {
        for who in 0..PURGER {
            if state.coordinators[who].is_old {
                state.stop(who, Phase::Done(None));
            }
        }
        state.late.take_if(|(_, is_old)| *is_old);
        state.waits += 1;
        state.coordinators[PURGER].phase = Phase::Drop;
    }

    /// `Core::transfer`, as one step: a replica is lost, and the other two push to its successor.
    /// The fences make every round that was under way start again.
    pub(super) fn replace(&self, state: &mut State, lost: usize) {
        state.replicas[lost].row = Row::MISSING;
        for survivor in (0..REPLICAS).filter(|&at| at != lost) {
            state.replicas[lost].row = state.replicas[lost].row.merged(self.synced(state.replicas[survivor].row));
        }
        for who in 0..PURGER {
            match state.coordinators[who] {
                Coordinator { phase: Phase::WriteBack, .. } => state.start_round(who, Phase::Read, Row::MISSING),
                Coordinator { phase, request, .. } => state.start_round(who, phase, request),
            }
        }
        state.replaced = true;
    }

    pub(super) fn synced(&self, row: Row) -> Row {
        match self.flaw {
            Some(Flaw::AcceptorLeftOutOfSync) => {
                Row::of(Register { promise: None, accepted: None, ..row.get().clone() })
            }
            _ => row,
        }
    }
}
