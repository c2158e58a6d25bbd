//! Operations that start repairs and show background work.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Operation, Result};
use crate::block::BlockHash;
use crate::id::NodeId;
use crate::repair::{GetReport, Job, Progress, Repaired, StartJob, WorkerStatus};
use crate::table::Backlog;

/// A job's last run on one node.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RepairRun {
    pub node: NodeId,
    pub finished: bool,
    pub examined: u64,
    /// An estimate of what there is to examine.
    pub total: u64,
    pub repaired: u64,
    /// Found wrong and not repaired.
    pub failed: u64,
    /// Why it stopped early, or never began.
    pub error: Option<String>,
}

impl RepairRun {
    fn new(node: NodeId, progress: Result<Progress, String>) -> Self {
        let Progress { finished, examined, total, repaired, failed, error, .. } =
            progress.unwrap_or_else(|error| Progress { error: Some(error), ..Progress::default() });
        Self { node, finished: finished.is_some() || error.is_some(), examined, total, repaired, failed, error }
    }
}

/// Starts a job where it is not running already.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StartRepair {
    pub job: Job,
    #[serde(default)]
    pub all_nodes: bool,
}

impl Operation for StartRepair {
    const NAME: &'static str = "StartRepair";
    type Reply = Vec<RepairRun>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        admin.core.layouts.view().history.newest()?;
        let answers = admin.ask(admin.targets(self.all_nodes), &StartJob(self.job)).await.into_iter();
        let runs =
            answers.map(|(node, answer)| (node, answer.map(|()| Progress::default()).map_err(|f| f.to_string())));
        Ok(runs.map(|(node, progress)| RepairRun::new(node, progress)).collect())
    }
}

/// Tells how far a job's last run has come on these nodes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetRepair {
    pub job: Job,
    pub nodes: Vec<NodeId>,
}

impl Operation for GetRepair {
    const NAME: &'static str = "GetRepair";
    type Reply = Vec<RepairRun>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let runs = admin.ask(self.nodes, &GetReport::default()).await.into_iter().map(|(node, report)| {
            let progress = report.map_err(|fault| fault.to_string()).and_then(|mut report| {
                report.jobs.remove(&self.job).ok_or_else(|| "it has not run since the node last started".into())
            });
            RepairRun::new(node, progress)
        });
        Ok(runs.collect())
    }
}

/// Describes the background workers, and the hints that are kept.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListWorkers {
    #[serde(default)]
    pub all_nodes: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NodeWorkers {
    pub node: NodeId,
    pub workers: BTreeMap<String, WorkerStatus>,
    /// Kept by this node, for others.
    pub hints: BTreeMap<NodeId, Backlog>,
    pub repaired: Option<Repaired>,
    pub error: Option<String>,
}

impl Operation for ListWorkers {
    const NAME: &'static str = "ListWorkers";
    type Reply = Vec<NodeWorkers>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let request = GetReport { workers: true, ..GetReport::default() };
        let nodes = admin.ask(admin.targets(self.all_nodes), &request).await.into_iter().map(|(node, report)| {
            let error = report.as_ref().err().map(ToString::to_string);
            let (workers, hints, repaired) = report.map(|r| (r.workers, r.hints, Some(r.repaired))).unwrap_or_default();
            NodeWorkers { node, workers, hints, repaired, error }
        });
        Ok(nodes.collect())
    }
}

/// Blocks that some node needs, and that no reachable node has a good copy of.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListLostBlocks;

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct LostBlocks {
    pub blocks: BTreeMap<BlockHash, LostBlock>,
    /// Some node has more than it describes at once.
    pub truncated: bool,
    /// These may have a copy, or further losses.
    pub unreachable: Vec<NodeId>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct LostBlock {
    pub wanted_by: Vec<NodeId>,
    /// As `bucket/key`.
    pub objects: BTreeSet<String>,
}

impl Operation for ListLostBlocks {
    const NAME: &'static str = "ListLostBlocks";
    type Reply = LostBlocks;

    async fn run(self, admin: &Admin) -> Result<LostBlocks> {
        let mut lost = LostBlocks::default();
        let request = GetReport { missing_blocks: true, ..GetReport::default() };
        for (node, report) in admin.ask(admin.targets(true), &request).await {
            let Ok(report) = report else {
                lost.unreachable.push(node);
                continue;
            };
            lost.truncated |= report.blocks_missing > report.missing_blocks.len() as u64;
            for missing in report.missing_blocks {
                let block = lost.blocks.entry(missing.hash).or_default();
                block.wanted_by.push(node);
                block.objects.extend(missing.objects);
            }
        }
        Ok(lost)
    }
}
