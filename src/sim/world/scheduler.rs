//! Polls tasks in an order that the seed chooses, and lets a process's tasks freeze or die.
//!
//! Tokio supplies only the timers. The order in which tasks were woken counts for nothing, since
//! Tokio's channels choose it with a generator that we cannot seed.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;

use super::Dice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pid(usize);

impl Pid {
    /// Clients, operators and the network, which never crash.
    pub const OUTSIDE: Pid = Pid(0);
}

enum State {
    Running,
    /// With the slots that were woken meanwhile.
    Frozen(Vec<usize>),
    Dead,
}

#[derive(Default)]
struct Ready {
    /// In ascending order.
    slots: Vec<usize>,
    runtime: Option<Waker>,
}

struct Alarm {
    slot: usize,
    ready: Arc<Mutex<Ready>>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut ready = self.ready.lock();
        if let Err(place) = ready.slots.binary_search(&self.slot) {
            ready.slots.insert(place, self.slot);
        }
        ready.runtime.take().into_iter().for_each(Waker::wake);
    }
}

struct Slot {
    waker: Waker,
    task: Option<(Pid, LocalBoxFuture<'static, ()>)>,
}

pub struct Scheduler {
    slots: RefCell<Vec<Slot>>,
    free: RefCell<Vec<usize>>,
    ready: Arc<Mutex<Ready>>,
    processes: RefCell<Vec<State>>,
    pub running: Cell<Pid>,
    /// Stands for every choice made so far.
    pub trace: Cell<u64>,
}

impl Scheduler {
    pub fn new() -> Self {
        let (slots, free, ready, trace) = Default::default();
        Self { slots, free, ready, processes: vec![State::Running].into(), running: Pid::OUTSIDE.into(), trace }
    }

    pub fn new_process(&self) -> Pid {
        let mut processes = self.processes.borrow_mut();
        processes.push(State::Running);
        Pid(processes.len() - 1)
    }

    pub fn spawn(&self, pid: Pid, task: LocalBoxFuture<'static, ()>) {
        if matches!(self.processes.borrow()[pid.0], State::Dead) {
            return;
        }
        let mut slots = self.slots.borrow_mut();
        let slot = self.free.borrow_mut().pop().unwrap_or_else(|| {
            let alarm = Alarm { slot: slots.len(), ready: self.ready.clone() };
            slots.push(Slot { waker: Arc::new(alarm).into(), task: None });
            slots.len() - 1
        });
        slots[slot].task = Some((pid, task));
        slots[slot].waker.wake_by_ref();
    }

    pub fn freeze(&self, pid: Pid) {
        if let state @ State::Running = &mut self.processes.borrow_mut()[pid.0] {
            *state = State::Frozen(Vec::new());
        }
    }

    pub fn thaw(&self, pid: Pid) {
        let state = &mut self.processes.borrow_mut()[pid.0];
        if let State::Frozen(woken) = state {
            woken.iter().for_each(|&slot| self.slots.borrow()[slot].waker.wake_by_ref());
            *state = State::Running;
        }
    }

    /// None of its tasks is polled again. A task may kill its own process.
    pub fn kill(&self, pid: Pid) {
        self.processes.borrow_mut()[pid.0] = State::Dead;
        let slots = self.slots.borrow();
        let owned = slots.iter().filter(|slot| slot.task.as_ref().is_some_and(|(owner, _)| *owner == pid));
        owned.for_each(|slot| slot.waker.wake_by_ref());
    }

    /// Polls one task. If none is ready, returns false and wakes `runtime` when one is.
    pub fn step(&self, dice: &Dice, runtime: &Waker) -> bool {
        let slot = {
            let mut ready = self.ready.lock();
            let Some(last) = ready.slots.len().checked_sub(1) else {
                ready.runtime = Some(runtime.clone());
                return false;
            };
            ready.slots.remove(dice.within(0..=last))
        };
        let Some((pid, mut task)) = self.slots.borrow_mut()[slot].task.take() else { return true };
        self.trace.set((self.trace.get() ^ (slot << 16 | pid.0) as u64).wrapping_mul(0x0100_0000_01b3));
        let (mut lives, runs) = match &mut self.processes.borrow_mut()[pid.0] {
            State::Running => (true, true),
            State::Frozen(woken) => {
                woken.push(slot);
                (true, false)
            }
            State::Dead => (false, false),
        };
        if runs {
            self.running.set(pid);
            let waker = self.slots.borrow()[slot].waker.clone();
            lives = task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
                && !matches!(self.processes.borrow()[pid.0], State::Dead);
        }
        if lives {
            self.slots.borrow_mut()[slot].task = Some((pid, task));
        } else {
            self.free.borrow_mut().push(slot);
        }
        true
    }

    /// Drops every task.
    pub fn clear(&self) {
        self.processes.borrow_mut().fill_with(|| State::Dead);
        drop(self.slots.take());
    }
}
