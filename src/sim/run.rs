//! One run: episodes of work under faults, then healing, then the verdict.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::audit;
use super::faults::{Hazard, Nemesis, rot, set_clock};
use super::operator::Operator;
use super::plan::{Lull, Plan, Theme};
use super::workload::Clients;
use super::world::{CALL_TIMEOUT, Machine, World, tell, wait};
use crate::env::{Bug, PLANTED};
use crate::layout::Fence;
use crate::repair::{Job, StartJob};

/// How many grace periods a healed cluster gets: twice the longest chain, in which a layout settles,
/// a stray part is audited, its body is confirmed and released, and the tombstones are purged.
const GRACES_TO_COME_TO_REST: u32 = 12;

/// How long a layout change may take without faults. Under half of any grace period.
const PROMPTLY: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Stands for the whole schedule and history.
    pub trace: u64,
    pub answered: usize,
    pub faulted: usize,
    pub hazards: usize,
    pub layout_changes: usize,
    pub virtual_time: Duration,
}

pub fn run(plan: Plan, bug: Option<Bug>) -> Result<Summary, String> {
    PLANTED.set(bug);
    let verdict = catch_unwind(AssertUnwindSafe(|| World::run(plan, story)));
    PLANTED.set(None);
    verdict.unwrap_or(Err("a task panicked".into()))
}

struct Run {
    w: Rc<World>,
    clients: Rc<Clients>,
    operator: Rc<Operator>,
    nemesis: Rc<Nemesis>,
}

async fn story(w: Rc<World>) -> Result<Summary, String> {
    tell!("{:?}", w.plan);
    let run = Run { clients: Clients::new(&w), operator: Rc::default(), nemesis: Rc::default(), w: w.clone() };
    let Run { clients, operator, .. } = &run;
    w.machines.iter().for_each(|machine| set_clock(&w, machine));
    operator.form_cluster(&w).await?;
    w.begin_troubles();

    // A run whose faults drowned its requests goes on, but not for ever.
    let enough = w.plan.episodes * w.plan.clients * w.plan.actions_in_episode / 2;
    let (mut episodes, mut hazards) = (0, 0);
    while episodes < w.plan.episodes || clients.answered.get() < enough {
        if episodes == 4 * w.plan.episodes {
            return Err(format!("only {} requests succeeded, and {enough} must", clients.answered.get()));
        }
        if episodes >= w.plan.episodes {
            wait(w.plan.settings.grace / 2).await;
            // With one or two replicas, an absence would drown several of these episodes in a row.
            run.nemesis.until_nobody_is_absent().await;
        }
        episodes += 1;
        hazards += run.episode().await;
    }
    clients.check()?;
    let (answered, faulted) = (clients.answered.get(), clients.faulted.get());

    tell!("healing");
    w.heal();
    wait(2 * CALL_TIMEOUT).await;
    run.come_to_rest().await?;
    run.survive_rot().await?;
    clients.check()?;
    let told = clients.trace();
    let layout_changes = operator.versions_seen() - 1;
    Ok(Summary { trace: w.trace() ^ told, answered, faulted, hazards, layout_changes, virtual_time: w.elapsed() })
}

impl Run {
    /// A burst of requests with faults and layout changes in it, then a lull. Returns how many faults.
    async fn episode(&self) -> usize {
        let Self { w, clients, .. } = self;
        let hazards = &w.plan.hazards;
        let span =
            (w.plan.thinking / 2 + 8 * w.plan.distance + Duration::from_millis(30)) * w.plan.actions_in_episode as u32;
        let count = if hazards.is_empty() { 0 } else { w.dice.within(1..=w.plan.most_hazards_in_episode) };
        for _ in 0..count {
            let (w, nemesis, hazard) = (w.clone(), self.nemesis.clone(), w.dice.weighted(hazards));
            self.w.spawn(async move {
                wait(w.dice.up_to(span * 2 / 3)).await;
                nemesis.strike(&w, hazard, span * w.dice.pick(&[1, 1, 3])).await;
            });
        }
        let (reshaper, operator) = (w.clone(), self.operator.clone());
        let reshaping = w.start(async move {
            let w = &reshaper;
            wait(w.dice.up_to(span / 3)).await;
            let changes = if w.dice.chance(w.plan.reshaping) { w.dice.pick(&[1, 1, 1, 2]) } else { 0 };
            for _ in 0..changes {
                operator.reshape(w).await;
            }
            operator.mend(w).await;
            operator.toggle_versioning(w).await;
        });
        join_all((0..w.plan.clients).map(|_| w.start(clients.clone().work())).chain([reshaping])).await;
        if w.plan.theme == Theme::Calm {
            self.finish_layout_changes().await;
        }
        match w.dice.pick(&w.plan.lulls) {
            Lull::UpTo(longest) => wait(w.dice.up_to(longest)).await,
            Lull::Of(duration) => wait(duration).await,
            Lull::Until(traffic) => {
                clients.delete_everything().await;
                w.endure(span).await;
                timeout(3 * w.plan.settings.grace, w.network.next(traffic)).await.ok();
            }
            Lull::Reshape(progress) => self.reshape_until(progress, span).await,
        }
        self.operator.compare_versions(w);
        count
    }

    /// Then often keeps the news from some nodes.
    async fn reshape_until(&self, progress: fn(Fence) -> u64, span: Duration) {
        let cores = || self.w.machines.iter().filter_map(Machine::core);
        let furthest = || cores().map(|core| progress(core.layouts.view().history.fence())).max();
        let (before, deadline) = (furthest(), self.w.elapsed() + PROMPTLY);
        let (w, operator) = (self.w.clone(), self.operator.clone());
        self.w.spawn(async move { operator.reshape(&w).await });
        while furthest() <= before && self.w.elapsed() < deadline {
            wait(Duration::from_millis(20)).await;
        }
        if self.w.dice.chance(0.6) {
            let (w, nemesis) = (self.w.clone(), self.nemesis.clone());
            self.w.spawn(async move { nemesis.strike(&w, Hazard::Deafness, 2 * span).await });
        }
    }

    /// Leftovers expire in the end, which would hide a handoff that is stuck.
    async fn finish_layout_changes(&self) {
        let deadline = self.w.elapsed() + PROMPTLY;
        while let Err(complaint) = audit::one_layout(&self.w) {
            if self.w.elapsed() > deadline {
                return self.w.violated(format!("a layout change is stuck though nothing is wrong: {complaint}"));
            }
            wait(Duration::from_millis(500)).await;
        }
    }

    async fn come_to_rest(&self) -> Result<(), String> {
        let Self { w, clients, operator, .. } = self;
        let grace = w.plan.settings.grace;
        let deadline = w.elapsed() + GRACES_TO_COME_TO_REST * grace;
        let open = loop {
            operator.mend(w).await;
            wait(grace / 2).await;
            match audit::is_at_rest(w).await {
                Ok(open) => break open,
                Err(complaint) if w.elapsed() < deadline => tell!("not at rest: {complaint}"),
                Err(complaint) => return Err(format!("the healed cluster never came to rest: {complaint}")),
            }
        };
        operator.compare_versions(w);
        clients.read_everything().await;
        clients.read_all_versions().await;
        let uploads = clients.uploads.borrow();
        match uploads.iter().find(|(id, is_open)| is_open.is_some_and(|is_open| is_open != open.contains(id))) {
            Some((id, is_open)) => Err(format!("upload {id:?} should have open = {is_open:?}")),
            None => Ok(()),
        }
    }

    /// Leaves blocks with a single good copy. Reads must not notice, and one scrub must repair them.
    async fn survive_rot(&self) -> Result<(), String> {
        let w = &self.w;
        rot(w, usize::MAX);
        self.clients.read_everything().await;
        for machine in &w.machines {
            let start = machine.serve(async |core| core.rpc.call(core.rpc.me(), &StartJob(Job::Scrub)).await);
            start.await.map_err(|fault| format!("cannot start a scrub: {fault}"))?;
        }
        let mut verdict = Ok(());
        for _ in 0..4 {
            wait(2 * CALL_TIMEOUT).await;
            verdict = audit::is_at_rest(w).await.map(drop).map_err(|complaint| format!("after a scrub, {complaint}"));
            if verdict.is_ok() {
                break;
            }
        }
        verdict
    }
}
