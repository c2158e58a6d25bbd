//! A machine: a disk, a clock, and at times a process that runs a node.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::{Dice, Disk, Pid, tell, wait, world};
use crate::env::{Env, Host, Time};
use crate::fault::Fault;
use crate::id::NodeId;
use crate::repair::Core;
use crate::rpc::{Router, Rpc};
use crate::store::Store;
use crate::table::TableId;

/// Some day in 2027.
const START: Time = Time(1_800_000_000_000_000);

struct Process {
    pid: Pid,
    router: Arc<Router>,
    /// `None` while it starts.
    core: Option<Arc<Core>>,
}

pub struct Machine {
    pub index: usize,
    /// How far its clock is ahead of the true time.
    pub clock_ahead: Cell<Duration>,
    id: Cell<NodeId>,
    disk: RefCell<Arc<Disk>>,
    process: RefCell<Option<Process>>,
    paused: Cell<bool>,
}

fn new_id(index: usize, dice: &Dice) -> NodeId {
    let mut id = NodeId::default();
    dice.fill(&mut id.0);
    // So that the story shows where a node runs.
    id.0[1..8].copy_from_slice(&[0, 0, 0, 0, 0, 0, index as u8]);
    id
}

impl Machine {
    pub(super) fn new(index: usize, dice: &Dice) -> Self {
        let (clock_ahead, process, paused) = Default::default();
        Self { index, clock_ahead, id: new_id(index, dice).into(), disk: Disk::new(index).into(), process, paused }
    }

    pub fn id(&self) -> NodeId {
        self.id.get()
    }

    pub fn disk(&self) -> Arc<Disk> {
        self.disk.borrow().clone()
    }

    pub fn core(&self) -> Option<Arc<Core>> {
        self.process.borrow().as_ref()?.core.clone()
    }

    /// How many rows its running node counts in `table`, with tombstones.
    pub fn rows(&self, table: TableId) -> u64 {
        self.core().unwrap().quorums.replica.table(table).unwrap().count()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused.get()
    }

    pub(super) fn pid(&self) -> Option<Pid> {
        self.process.borrow().as_ref().map(|process| process.pid)
    }

    /// The process that takes calls, frozen or not.
    pub(super) fn listener(&self) -> Option<(Pid, Arc<Router>)> {
        let process = self.process.borrow();
        process.as_ref().filter(|process| process.core.is_some()).map(|process| (process.pid, process.router.clone()))
    }

    pub fn boot(&self) {
        let (w, index, disk) = (world(), self.index, self.disk());
        let (pid, router) = (w.scheduler.new_process(), Arc::<Router>::default());
        self.process.replace(Some(Process { pid, router: router.clone(), core: None }));
        disk.power_on();
        let store = Store::new(Env::new(Arc::new(System { index, pid })), disk.clone());
        let rpc = Rpc::new(self.id(), w.network.plug_in(index), router);
        let start = async move {
            let w = world();
            let (started, machine) = (Core::start(store, disk, rpc, w.plan.settings.clone()).await, &w.machines[index]);
            match started {
                Ok(core) => {
                    tell!("machine {index} serves as {:?}", machine.id());
                    machine.process.borrow_mut().iter_mut().for_each(|process| process.core = Some(core.clone()));
                    w.network.rewire();
                }
                Err(Fault::Disk(_) | Fault::DiskFull) => machine.crash(Duration::from_secs(1)),
                Err(fault) => w.violated(format!("machine {index} cannot start: {fault}")),
            }
        };
        w.scheduler.spawn(pid, Box::pin(start));
    }

    /// Cuts the power, unless it is off already, and boots after `downtime`.
    pub fn crash(&self, downtime: Duration) {
        let (w, index) = (world(), self.index);
        let Some(process) = self.process.take() else { return };
        tell!("machine {index} loses power for {downtime:?}");
        w.scheduler.kill(process.pid);
        self.paused.set(false);
        self.disk().power_off();
        w.network.unplug(index);
        w.clone().spawn(async move {
            w.endure(downtime).await;
            w.machines[index].boot();
        });
    }

    /// The machine comes back empty, as a new node.
    pub fn lose_disk(&self, downtime: Duration) {
        tell!("machine {} loses its disk", self.index);
        self.crash(downtime);
        self.disk.replace(Disk::new(self.index));
        self.id.set(new_id(self.index, &world().dice));
    }

    pub async fn pause(&self, duration: Duration) {
        let w = world();
        let Some((pid, _)) = self.listener() else { return };
        tell!("machine {} pauses for {duration:?}", self.index);
        w.scheduler.freeze(pid);
        self.paused.set(true);
        w.network.rewire();
        w.endure(duration).await;
        w.scheduler.thaw(pid);
        self.paused.set(false);
        w.network.rewire();
    }

    /// Runs `request` in the node's process, where it shares the process's fate.
    pub async fn serve<T: 'static, E: From<Fault> + 'static>(
        &self,
        request: impl AsyncFnOnce(Arc<Core>) -> Result<T, E> + 'static,
    ) -> Result<T, E> {
        let ((pid, _), core) = self.listener().zip(self.core()).ok_or(Fault::Unreachable)?;
        let (done, result) = oneshot::channel();
        world().scheduler.spawn(pid, Box::pin(async move { drop(done.send(request(core).await)) }));
        // An answer from a process that died while it made it never leaves the machine.
        let answer = result.await.ok().filter(|_| self.listener().is_some_and(|(now, _)| now == pid));
        answer.unwrap_or(Err(Fault::Stopping.into()))
    }

    /// Frees the disk's contents, which a job that never ran may keep alive through a cycle.
    pub(super) fn dismantle(&self) {
        self.process.take();
        self.disk().erase();
    }
}

/// The machine, as one process sees it.
struct System {
    index: usize,
    pid: Pid,
}

impl Host for System {
    fn now(&self) -> Time {
        let w = world();
        START + w.elapsed() + w.machines[self.index].clock_ahead.get()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        world().dice.fill(bytes);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        world().scheduler.spawn(self.pid, task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        let w = world();
        let delay = w.machines[self.index].disk.borrow().draw_delay(&w);
        let task = async move {
            wait(delay).await;
            work();
        };
        w.scheduler.spawn(self.pid, Box::pin(task));
    }
}
