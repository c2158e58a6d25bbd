//! Turns staged changes into the next layout version, so that one number never has two.
//!
//! A conditional write decides each version. The first has no quorum to ask, and nor has one that
//! is forced after a quorum was lost; for those, every reachable node must grant the number.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Core;
use super::decisions::Verdict;
use crate::fault::{Fault, Result};
use crate::id::{ClusterId, NodeId};
use crate::layout::{AssignError, History, Version, partitions};
use crate::rpc::{Method, Request};

/// How long a granted number stays reserved for an applier that may have died.
const CLAIM_LEASE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Assign(#[from] AssignError),
    #[error("no changes are staged")]
    NothingStaged,
    #[error("the next layout version is {next}, not {asked}; look at `carport layout show` again")]
    WrongVersion { asked: u64, next: u64 },
    #[error("node {0:?} is not connected, so it cannot be given a role; start it, or run `carport node connect`")]
    NodeDown(NodeId),
    #[error("someone else applied layout version {0} at the same time; look at `carport layout show` again")]
    Lost(u64),
    #[error(
        "{0}, so the new version cannot be decided. It may yet take effect when the missing nodes return. Start them \
         and apply again, or if they are gone for good, run `carport layout skip-dead-nodes`"
    )]
    NoQuorum(Fault),
    #[error("every node in the layout is up, so there is nothing to skip")]
    NoneDead,
    #[error("no layout change is waiting; first stage one with `carport layout remove` or `carport layout replace`")]
    NoChangeToSkipFor,
    #[error("the set of dead nodes has changed; run the command again")]
    DeadNodesChanged,
}

/// What giving up on the nodes that are down would risk.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct SkipRisk {
    pub dead: BTreeSet<NodeId>,
    /// Partitions, out of 256, that lost their quorum: recent writes and deletes in them may be undone.
    pub partitions_without_quorum: usize,
    /// Those among them that lost every replica, and so all their objects and blocks.
    pub partitions_without_replica: usize,
}

#[derive(Serialize, Deserialize)]
struct Claim {
    number: u64,
    applier: u64,
    /// False gives the number back.
    wanted: bool,
}

impl Request for Claim {
    const METHOD: Method = Method::LayoutClaim;
    type Reply = bool;
}

/// The number that this node has granted, to whom, and when.
pub(super) type Granted = Mutex<Option<(u64, u64, Instant)>>;

/// Whether applying would change anything.
fn has_staged(history: &History) -> bool {
    let Ok(newest) = history.newest() else { return !history.staged_roles().is_empty() };
    history.staged_roles() != newest.terms.roles
        || history.staging.replication.value.is_some_and(|staged| staged != newest.terms.replication)
        || history.staging.zones.value.is_some_and(|staged| staged != newest.terms.zones)
}

impl Core {
    pub(super) fn serve_claims(self: &Arc<Self>) {
        self.rpc.router().serve(self, |core, _, Claim { number, applier, wanted }| async move {
            let mut granted = core.granted.lock();
            let taken = granted.is_some_and(|(n, to, at)| n == number && to != applier && at.elapsed() < CLAIM_LEASE);
            let is_free = !taken && core.layouts.view().history.fence().newest < number;
            if is_free {
                *granted = wanted.then(|| (number, applier, Instant::now()));
            }
            Ok(is_free)
        });
    }

    /// Edits the staged changes, with what every reachable node has staged, and spreads the result.
    pub async fn stage<T>(&self, edit: impl FnOnce(&mut History) -> Result<T>) -> Result<T> {
        self.layouts.exchange_with_all().await;
        let result = self.layouts.update(edit).await?;
        self.layouts.exchange_with_all().await;
        Ok(result)
    }

    /// The version that applying the staged changes would make.
    pub async fn plan_layout(&self) -> Result<Version, ChangeError> {
        let (view, now, replication) = (self.layouts.view(), self.env.now(), self.settings.replication);
        if !has_staged(&view.history) {
            return Err(ChangeError::NothingStaged);
        }
        Ok(self.env.blocking(move || Ok(view.history.plan(now, replication))).await??)
    }

    /// `asked` is the number that the operator expects the new version to have.
    pub async fn apply_layout(&self, asked: Option<u64>) -> Result<Version, ChangeError> {
        self.apply(asked, false).await
    }

    async fn apply(&self, asked: Option<u64>, may_force: bool) -> Result<Version, ChangeError> {
        self.layouts.exchange_with_all().await;
        let view = self.layouts.view();
        let next = view.history.fence().newest.saturating_add(1);
        if let Some(asked) = asked.filter(|&asked| asked != next) {
            return Err(ChangeError::WrongVersion { asked, next });
        }
        let (won, version) = loop {
            match self.attempt(&view.history, next, may_force).await? {
                Verdict::Won(version) => break (true, version),
                Verdict::Lost(winner) => break (false, winner),
                Verdict::Outdated => {}
            }
        };
        // The loser installs the winner's version too, in case the winner died before it could.
        let cluster = view.history.cluster().unwrap_or_else(|| ClusterId(self.env.random()));
        let installed = self.install(cluster, version.clone()).await?;
        if won && installed { Ok(version) } else { Err(ChangeError::Lost(next)) }
    }

    /// Plans version `next` afresh, and tries to get that number for it.
    async fn attempt(&self, history: &History, next: u64, may_force: bool) -> Result<Verdict, ChangeError> {
        let mut planned = self.plan_layout().await?;
        if planned.number() != next {
            return Err(ChangeError::Lost(next));
        }
        let (known, mut nodes) = (history.nodes(), planned.terms.roles.keys().copied());
        if let Some(node) = nodes.find(|&node| !known.contains(&node) && !self.rpc.is_up(node)) {
            return Err(ChangeError::NodeDown(node));
        }
        if history.cluster().is_some() {
            match self.decide(&planned).await {
                Err(Fault::NoQuorum(_)) if may_force => planned.terms.forced = true,
                Err(fault @ Fault::NoQuorum(_)) => return Err(ChangeError::NoQuorum(fault)),
                decided => return Ok(decided?),
            }
        }
        self.claim(next).await?;
        Ok(Verdict::Won(planned))
    }

    /// Asks in order of id, so that of two appliers one gets every grant.
    async fn claim(&self, number: u64) -> Result<(), ChangeError> {
        let applier = self.env.random_u64();
        let nodes: BTreeSet<_> = self.rpc.peers().into_iter().chain([self.rpc.me()]).collect();
        for &node in &nodes {
            let refusal = match self.rpc.call(node, &Claim { number, applier, wanted: true }).await {
                Ok(true) => continue,
                Ok(false) => ChangeError::Lost(number),
                Err(fault) => fault.into(),
            };
            for &earlier in nodes.range(..=node) {
                // If this is lost, the lease runs out.
                drop(self.rpc.call(earlier, &Claim { number, applier, wanted: false }).await);
            }
            return Err(refusal);
        }
        Ok(())
    }

    pub async fn skip_risk(&self) -> Result<SkipRisk, ChangeError> {
        self.layouts.exchange_with_all().await;
        let view = self.layouts.view();
        let dead: BTreeSet<_> = view.history.nodes().into_iter().filter(|&node| !self.rpc.is_up(node)).collect();
        let version = view.history.read_version()?;
        if dead.is_empty() {
            return Err(ChangeError::NoneDead);
        }
        if !view.history.is_changing() && !has_staged(&view.history) {
            return Err(ChangeError::NoChangeToSkipFor);
        }
        let survivors = partitions().map(|p| version.replicas(p).iter().filter(|node| !dead.contains(node)).count());
        Ok(SkipRisk {
            partitions_without_quorum: survivors.clone().filter(|&count| count < version.quorum()).count(),
            partitions_without_replica: survivors.filter(|&count| count == 0).count(),
            dead,
        })
    }

    /// Applies any staged changes, without a quorum if need be, and stops waiting for the dead
    /// nodes. `confirmed` are those whose risk the operator was shown. Returns the newest version's number.
    pub async fn skip_dead_nodes(&self, confirmed: &BTreeSet<NodeId>) -> Result<u64, ChangeError> {
        if self.skip_risk().await?.dead != *confirmed {
            return Err(ChangeError::DeadNodesChanged);
        }
        if has_staged(&self.layouts.view().history) {
            self.apply(None, true).await?;
        }
        let skip = |history: &mut History| {
            let newest = history.fence().newest;
            confirmed.iter().for_each(|&node| history.skip(node, newest));
            Ok(newest)
        };
        Ok(self.stage(skip).await?)
    }
}
