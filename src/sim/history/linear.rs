//! Searches for an order of one key's operations that agrees with real time and with every answer.
//!
//! Two rules keep the search small without losing any order. A read that fits is taken at once. A
//! write of unknown outcome is taken only right before an operation that could not go without it.

use std::collections::{BTreeMap, HashSet};

use super::{Condition, Operation, Outcome, Request};

const MOST_STATES: usize = 2_000_000;
/// How many operations a failure shows, before the one that cannot be placed.
const SHOWN: usize = 24;

/// A number for each value that some operation looks for.
type Value = usize;
const ABSENT: Value = 0;
/// Every value that nobody looks for, since they all behave alike.
const UNSEEN: Value = 1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Anything,
    Is(Value),
    IsNot(Value),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Effect {
    need: Need,
    writes: Option<Value>,
}

impl Effect {
    fn fits(self, value: Value) -> bool {
        match self.need {
            Need::Anything => true,
            Need::Is(needed) => value == needed,
            Need::IsNot(shunned) => value != shunned,
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    value: Value,
    /// Of the answered operations, all before `frontier` are placed, except those that are `open`.
    frontier: usize,
    open: Vec<usize>,
    /// For each effect, how many of its unknown writes are placed. The earliest go first.
    spent: BTreeMap<usize, usize>,
    /// The value before the unknown write that was placed last, if nothing has followed that.
    replaced: Option<Value>,
}

struct Search<'a> {
    answered: Vec<(&'a Operation, Effect)>,
    /// The starts of the unknown writes, by effect.
    unknown: Vec<(Effect, Vec<u64>)>,
}

fn sought(operation: &Operation) -> Option<&str> {
    match &operation.request {
        Request::Get { value, .. } => value.as_deref(),
        Request::Put { condition: Some(Condition::Matches(value)), .. }
        | Request::Delete { condition: Some(Condition::Matches(value)), .. } => Some(value),
        _ => None,
    }
}

impl<'a> Search<'a> {
    fn new(operations: &[&'a Operation]) -> Self {
        let values: BTreeMap<&str, Value> = operations.iter().copied().filter_map(sought).zip(UNSEEN + 1..).collect();
        let number = |value: &String| values.get(&**value).copied().unwrap_or(UNSEEN);
        let (mut answered, mut unknown) = (Vec::new(), BTreeMap::<Effect, Vec<u64>>::new());
        for &operation in operations {
            let need = |condition: &Option<Condition>| match condition {
                None => Need::Anything,
                Some(Condition::Absent) => Need::Is(ABSENT),
                Some(Condition::Present) => Need::IsNot(ABSENT),
                Some(Condition::Matches(value)) => Need::Is(number(value)),
            };
            let (need, writes) = match &operation.request {
                Request::Put { value, condition, .. } => (need(condition), Some(number(value))),
                Request::Delete { condition, .. } => (need(condition), Some(ABSENT)),
                Request::Get { value, .. } => (Need::Is(value.as_ref().map_or(ABSENT, number)), None),
                Request::List(_) => continue,
            };
            let effect = match (operation.outcome, need) {
                (Outcome::Unmet, Need::Is(value)) => Effect { need: Need::IsNot(value), writes: None },
                (Outcome::Unmet, Need::IsNot(value)) => Effect { need: Need::Is(value), writes: None },
                // There was no condition to be false, so nothing can explain this.
                (Outcome::Unmet, Need::Anything) => Effect { need: Need::Is(Value::MAX), writes: None },
                _ => Effect { need, writes },
            };
            match operation.outcome {
                Outcome::Unknown => unknown.entry(effect).or_default().push(operation.start),
                _ => answered.push((operation, effect)),
            }
        }
        Self { answered, unknown: unknown.into_iter().collect() }
    }

    /// Opens all that may come next, and returns the time by which one of them must.
    fn open(&self, state: &mut State) -> u64 {
        let mut deadline = state.open.iter().map(|&index| self.answered[index].0.end).min().unwrap_or(u64::MAX);
        while let Some((next, _)) = self.answered.get(state.frontier).filter(|(next, _)| next.start <= deadline) {
            deadline = deadline.min(next.end);
            state.open.push(state.frontier);
            state.frontier += 1;
        }
        deadline
    }

    /// The most promising comes last.
    fn successors(&self, state: &State, deadline: u64) -> Vec<State> {
        let place = |index: usize| {
            let open = state.open.iter().copied().filter(|&other| other != index).collect();
            let value = self.answered[index].1.writes.unwrap_or(state.value);
            State { value, open, replaced: None, ..state.clone() }
        };
        let is_next = |effect: Effect| effect.fits(state.value) && state.replaced.is_none_or(|old| !effect.fits(old));
        let effects = || state.open.iter().map(|&index| (index, self.answered[index].1));
        if let Some((read, _)) = effects().find(|(_, effect)| effect.writes.is_none() && effect.fits(state.value)) {
            return vec![place(read)];
        }
        let is_ready = |&(group, (_, starts)): &(usize, &(Effect, Vec<u64>))| {
            starts.get(state.spent.get(&group).copied().unwrap_or(0)).is_some_and(|&start| start <= deadline)
        };
        let ready: Vec<_> = self.unknown.iter().enumerate().filter(is_ready).map(|(g, (e, _))| (g, *e)).collect();
        let mut successors = Vec::new();
        for &(group, effect) in ready.iter().filter(|(_, effect)| is_next(*effect)) {
            let value = effect.writes.unwrap_or(state.value);
            if effects().chain(ready.iter().copied()).any(|(_, next)| next.fits(value) && !next.fits(state.value)) {
                let mut next = State { value, replaced: Some(state.value), ..state.clone() };
                *next.spent.entry(group).or_default() += 1;
                successors.push(next);
            }
        }
        let mut writes: Vec<_> = effects().filter(|&(_, effect)| is_next(effect)).map(|(index, _)| index).collect();
        writes.sort_by_key(|&index| std::cmp::Reverse(self.answered[index].0.end));
        successors.extend(writes.into_iter().map(place));
        successors
    }
}

/// `operations` are in the order of their starts.
pub fn check(operations: &[&Operation]) -> Result<(), String> {
    let search = Search::new(operations);
    let (mut stack, mut seen, mut furthest) = (vec![State::default()], HashSet::new(), 0);
    while let Some(mut state) = stack.pop() {
        let deadline = search.open(&mut state);
        if state.open.is_empty() {
            return Ok(());
        }
        if seen.len() >= MOST_STATES {
            return Err(format!("has no verdict after {MOST_STATES} states"));
        }
        furthest = deadline.max(furthest);
        if seen.insert(state.clone()) {
            stack.extend(search.successors(&state, deadline));
        }
    }
    let begun = operations.partition_point(|operation| operation.start <= furthest);
    let shown: Vec<_> = operations[begun.saturating_sub(SHOWN)..begun].iter().map(ToString::to_string).collect();
    Err(format!("is not linearizable: no order explains the answer at {furthest}. Up to then:\n{}", shown.join("\n")))
}
