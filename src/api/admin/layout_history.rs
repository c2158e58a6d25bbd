//! How far a layout change has come, and what it waits for.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result, VersionInfo};
use crate::id::NodeId;
use crate::layout::{History, Tracker, partitions};
use crate::repair::{GetReport, Report};

/// The steps of a change, in order.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Ack,
    Sync,
    SyncAck,
    /// One version is live, and some nodes have yet to hear of it.
    Spread,
    Blocks,
    /// Earlier holders give up their copies.
    Handover,
    /// All that is left are blocks which no reachable node has.
    Stuck,
    Done,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Wait {
    pub step: Step,
    pub nodes: BTreeSet<NodeId>,
    /// Those among them that cannot be reached.
    pub down: BTreeSet<NodeId>,
}

impl Admin {
    fn wait(&self, step: Step, nodes: BTreeSet<NodeId>) -> Wait {
        Wait { step, down: nodes.iter().copied().filter(|&node| !self.core.rpc.is_up(node)).collect(), nodes }
    }

    /// What keeps the version after the oldest from becoming the oldest.
    fn awaited_trackers(&self, history: &History) -> Option<Wait> {
        let next = history.live().nth(1)?.number();
        let steps = [(Tracker::Ack, Step::Ack), (Tracker::Sync, Step::Sync), (Tracker::SyncAck, Step::SyncAck)];
        let mut waits = steps.into_iter().map(|(tracker, step)| self.wait(step, history.awaited(tracker, next)));
        Some(waits.find(|wait| !wait.nodes.is_empty()).unwrap_or_else(|| self.wait(Step::SyncAck, BTreeSet::new())))
    }
}

/// Describes the live versions of the layout, and each node's trackers.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetLayoutHistory;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LayoutHistory {
    /// The live ones, oldest first.
    pub versions: Vec<VersionInfo>,
    pub read_version: u64,
    pub trackers: Vec<NodeTrackers>,
    pub progress: LayoutProgress,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NodeTrackers {
    pub id: NodeId,
    pub up: bool,
    pub ack: u64,
    pub sync: u64,
    pub sync_ack: u64,
    /// Nobody waits for it, after `SkipDeadNodes`.
    pub skipped: bool,
}

impl Operation for GetLayoutHistory {
    const NAME: &'static str = "GetLayoutHistory";
    type Reply = LayoutHistory;

    async fn run(self, admin: &Admin) -> Result<LayoutHistory> {
        admin.core.layouts.exchange_with_all().await;
        let view = admin.core.layouts.view();
        let (history, fence) = (&view.history, view.history.fence());
        let trackers = history.nodes().into_iter().map(|id| {
            let [ack, sync, sync_ack] = Tracker::ALL.map(|tracker| history.tracked(tracker, id));
            let (up, skipped) = (admin.core.rpc.is_up(id), history.skipped(id) > fence.oldest);
            NodeTrackers { id, up, ack, sync, sync_ack, skipped }
        });
        let (versions, trackers) = (history.live().map(Into::into).collect(), trackers.collect());
        Ok(LayoutHistory {
            versions,
            read_version: fence.read,
            trackers,
            progress: GetLayoutProgress.run(admin).await?,
        })
    }
}

/// Tells how far a layout change has come, and what it waits for.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetLayoutProgress;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LayoutProgress {
    pub version: u64,
    #[serde(flatten)]
    pub wait: Wait,
    /// By all reachable nodes since they started. Its growth measures progress.
    pub blocks_fetched: u64,
    /// Known to be needed so far. More may follow until one version is live.
    pub blocks_to_fetch: u64,
}

impl Operation for GetLayoutProgress {
    const NAME: &'static str = "GetLayoutProgress";
    type Reply = LayoutProgress;

    async fn run(self, admin: &Admin) -> Result<LayoutProgress> {
        // Before the reports, so that they are from after the step that the view shows.
        let view = admin.core.layouts.view();
        let (history, newest) = (&view.history, view.history.newest()?);
        let (version, reports) = (newest.number(), admin.reports(GetReport::default()).await);
        let having = |test: &dyn Fn(&Report) -> bool| -> BTreeSet<_> {
            reports.iter().filter(|(_, report)| test(report)).map(|(&node, _)| node).collect()
        };

        // A node that is down holds the change up only if the change gave it something to hold.
        let (gainers, keepers): (Vec<_>, Vec<_>) = (newest.terms.roles.keys())
            .filter(|&&node| version > 1 && !reports.contains_key(&node) && newest.partitions_of(node) > 0)
            .partition(|&&node| partitions().any(|partition| newest.since(partition, node) == Some(version)));
        let mut fetching = having(&|report| report.blocks_wanted > report.blocks_missing);
        fetching.extend(gainers.into_iter().filter(|&&node| history.skipped(node) < version));
        // A copy is given up only when every replica has confirmed its own, which one that is down cannot.
        let handing_over = having(&|r| keepers.is_empty() && r.leftover_partitions > r.partitions_to_salvage);
        let steps = [
            (Step::Spread, having(&|report| report.layout.oldest < version)),
            (Step::Blocks, fetching),
            (Step::Stuck, having(&|report| report.blocks_missing > 0)),
            (Step::Handover, handing_over),
        ];
        let (step, nodes) = steps.into_iter().find(|(_, nodes)| !nodes.is_empty()).unwrap_or((Step::Done, [].into()));
        let total = |count: fn(&Report) -> u64| reports.values().map(count).fold(0, u64::saturating_add);
        Ok(LayoutProgress {
            version,
            wait: admin.awaited_trackers(history).unwrap_or_else(|| admin.wait(step, nodes)),
            blocks_fetched: total(|report| report.repaired.blocks_fetched),
            blocks_to_fetch: total(|report| report.blocks_wanted),
        })
    }
}
