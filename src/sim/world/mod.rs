//! What surrounds the production code in a simulation: time, chance, machines and their network.

mod dice;
mod disk;
mod machine;
mod network;
mod scheduler;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::plan::Plan;
pub use dice::Dice;
pub use disk::{Ailment, Disk};
pub use machine::Machine;
pub use network::{CALL_TIMEOUT, LONGEST_DELAY, Link, Mishap, Network, Traffic};
use scheduler::{Pid, Scheduler};

/// More polls than this at one instant mean that some task spins.
const MOST_STEPS_AT_ONCE: usize = 2_000_000;

thread_local! {
    static CURRENT: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

/// The world of this thread. The production code's handles must be `Send`, so they cannot hold it.
pub fn world() -> Rc<World> {
    CURRENT.with_borrow(|current| current.clone().expect("a simulation is running"))
}

/// Prints a line of the story, when a seed is replayed.
macro_rules! tell {
    ($($line:tt)*) => {{
        let world = $crate::sim::world::world();
        if world.plan.verbose {
            println!("{:9.3} {}", world.elapsed().as_secs_f64(), format_args!($($line)*));
        }
    }};
}
pub(super) use tell;

pub struct World {
    pub plan: Plan,
    pub dice: Dice,
    pub machines: Vec<Machine>,
    pub network: Network,
    scheduler: Scheduler,
    began: Instant,
    /// Whether faults are on: from when the cluster is formed until it is healed.
    troubled: Cell<bool>,
    healed: Notify,
    violation: RefCell<Option<String>>,
}

/// Empties the world even after a panic, while the runtime still exists.
struct Leave(Rc<World>);

impl Drop for Leave {
    fn drop(&mut self) {
        self.0.scheduler.clear();
        self.0.machines.iter().for_each(Machine::dismantle);
        CURRENT.take();
    }
}

impl World {
    /// Runs `story` until it ends, or until any task reports a violation.
    pub fn run<T: 'static>(
        plan: Plan,
        story: impl AsyncFnOnce(Rc<World>) -> Result<T, String> + 'static,
    ) -> Result<T, String> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let _inside = runtime.enter();
        let dice = Dice::new(!plan.seed);
        let world = Rc::new(World {
            machines: (0..plan.machines).map(|index| Machine::new(index, &dice)).collect(),
            network: Network::new(&plan, &dice),
            scheduler: Scheduler::new(),
            began: Instant::now(),
            troubled: Cell::new(false),
            healed: Notify::new(),
            violation: RefCell::default(),
            plan,
            dice,
        });
        CURRENT.set(Some(world.clone()));
        let _leave = Leave(world.clone());
        let longest = 100 * world.plan.settings.grace;
        let mut ending = world.start(timeout(longest, story(world.clone())));
        runtime.block_on(tokio::task::unconstrained(poll_fn(|context| {
            for _ in 0..MOST_STEPS_AT_ONCE {
                if let Some(violation) = world.violation.take() {
                    return Poll::Ready(Err(violation));
                }
                if !world.scheduler.step(&world.dice, context.waker()) {
                    return match ending.try_recv() {
                        Ok(ending) => Poll::Ready(ending.unwrap_or(Err("the run never ended".into()))),
                        Err(_) => Poll::Pending,
                    };
                }
            }
            Poll::Ready(Err("tasks keep running while no time passes".into()))
        })))
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn trace(&self) -> u64 {
        self.scheduler.trace.get()
    }

    /// The machine whose task is being polled.
    pub fn running_machine(&self) -> Option<usize> {
        self.machines.iter().position(|machine| machine.pid() == Some(self.scheduler.running.get()))
    }

    /// Ends the run.
    pub fn violated(&self, promise: String) {
        self.violation.borrow_mut().get_or_insert(format!("at {:.3?}: {promise}", self.elapsed()));
    }

    /// Starts a task that belongs to no machine.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.scheduler.spawn(Pid::OUTSIDE, Box::pin(task));
    }

    pub fn start<T: 'static>(&self, task: impl Future<Output = T> + 'static) -> oneshot::Receiver<T> {
        let (done, result) = oneshot::channel();
        self.spawn(async move { drop(done.send(task.await)) });
        result
    }

    /// Waits out a fault: for `duration`, or until the world is healed.
    pub async fn endure(&self, duration: Duration) {
        if self.is_troubled() {
            timeout(duration, self.healed.notified()).await.ok();
        }
    }

    pub fn begin_troubles(&self) {
        self.troubled.set(true);
    }

    /// Ends every fault.
    pub fn heal(&self) {
        self.troubled.set(false);
        self.healed.notify_waiters();
    }

    pub fn is_troubled(&self) -> bool {
        self.troubled.get()
    }

    /// A machine whose node has started, if there is one.
    pub fn any_node(&self) -> Option<&Machine> {
        let serving: Vec<_> = self.machines.iter().filter(|machine| machine.core().is_some()).collect();
        (!serving.is_empty()).then(|| self.dice.pick(&serving))
    }
}

/// Sleeps, but takes no time at all for a zero.
pub async fn wait(duration: Duration) {
    if !duration.is_zero() {
        sleep(duration).await;
    }
}
