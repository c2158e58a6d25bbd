//! What a node tells operators about its data and its background work.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::workers::MOST_COUNTED;
use super::{Core, Job, Progress, WorkerStatus};
use crate::block::{BlockHash, Usage, wanted_blocks};
use crate::fault::Result;
use crate::id::NodeId;
use crate::layout::Fence;
use crate::rpc::{Method, Request};
use crate::store::Room;
use crate::table::messages::Cause;
use crate::table::{Backlog, Rigor};

const MOST_BLOCKS_DESCRIBED: usize = 1000;
const MOST_OBJECTS_FOR_A_BLOCK: usize = 20;

#[derive(Default, Serialize, Deserialize)]
pub struct GetReport {
    /// Fill in `Report::workers`, which reads every queue.
    pub workers: bool,
    /// Fill in `Report::missing_blocks`, which reads each affected object.
    pub missing_blocks: bool,
}

impl Request for GetReport {
    const METHOD: Method = Method::RepairReport;
    type Reply = Report;
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Report {
    pub layout: Fence,
    /// By table, tombstones included.
    pub rows: BTreeMap<String, u64>,
    pub blocks: Usage,
    pub data_room: Room,
    pub metadata_room: Room,
    /// Blocks still to fetch, counted up to 100,000. It includes those that nobody can supply.
    pub blocks_wanted: u64,
    /// Blocks that no reachable node could supply at the last try.
    pub blocks_missing: u64,
    /// Partitions that the node no longer holds but has not yet handed over.
    pub leftover_partitions: usize,
    /// Those among them that wait for `Job::Salvage` or `Job::Discard`.
    pub partitions_to_salvage: usize,
    /// The pace at which the node moves data. It is above the configured one while a layout change yields to clients.
    pub move_pace: u32,
    /// The node has no role in any live version, and has handed everything over.
    pub may_switch_off: bool,
    /// Hints kept here, by target.
    pub hints: BTreeMap<NodeId, Backlog>,
    /// What was repaired on this node since it started.
    pub repaired: Repaired,
    pub jobs: BTreeMap<Job, Progress>,
    pub workers: BTreeMap<String, WorkerStatus>,
    pub missing_blocks: Vec<MissingBlock>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Repaired {
    pub rows_by_hints: u64,
    pub rows_by_read_repair: u64,
    pub rows_by_merkle_sync: u64,
    pub blocks_fetched: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct MissingBlock {
    pub hash: BlockHash,
    /// As `bucket/key`; the first 20. Empty if only replaced objects or failed uploads had it.
    pub objects: Vec<String>,
}

impl Core {
    pub(super) fn serve_reports(self: &Arc<Self>) {
        self.rpc.router().serve(self, |core, _, request| core.report(request));
    }

    async fn report(self: Arc<Self>, request: GetReport) -> Result<Report> {
        let (view, replica, missing) = (self.layouts.view(), self.replica(), self.missing.hashes());
        let leftover_partitions = view.leftovers().count();
        let rows = replica.tables().map(|rows| (rows.rules.name.into(), rows.count())).collect();
        let partitions_to_salvage =
            view.leftovers().filter(|&(p, tenure)| self.awaits_salvage(&view, p, tenure)).count();
        Ok(Report {
            layout: view.history.fence(),
            rows,
            blocks: self.blocks.local.usage().await?,
            data_room: self.blocks.local.room().await?,
            metadata_room: self.store.read(|kv| kv.room()).await?,
            blocks_wanted: wanted_blocks().len(&self.store, MOST_COUNTED).await?,
            blocks_missing: missing.len() as u64,
            leftover_partitions,
            partitions_to_salvage,
            move_pace: self.move_pace(),
            may_switch_off: leftover_partitions == 0 && !view.history.nodes().contains(&self.rpc.me()),
            hints: self.quorums.hints.backlogs(),
            repaired: Repaired {
                rows_by_hints: replica.rows_changed_by(Cause::Hint),
                rows_by_read_repair: replica.rows_changed_by(Cause::ReadRepair),
                rows_by_merkle_sync: replica.rows_changed_by(Cause::Sync),
                blocks_fetched: self.missing.fetched.load(Relaxed),
            },
            jobs: self.jobs.all(),
            workers: if request.workers { self.worker_statuses().await? } else { BTreeMap::new() },
            missing_blocks: if request.missing_blocks { self.describe_missing(missing).await? } else { Vec::new() },
        })
    }

    async fn describe_missing(&self, hashes: Vec<BlockHash>) -> Result<Vec<MissingBlock>> {
        let mut described = Vec::new();
        for hash in hashes.into_iter().take(MOST_BLOCKS_DESCRIBED) {
            let mut objects = Vec::new();
            for (body, owner) in self.blocks.local.owners(hash, MOST_OBJECTS_FOR_A_BLOCK).await? {
                // If the owner cannot be read, it is safer to name it.
                if self.model.ownership(&owner, body, Rigor::Strict).await.ok().is_none_or(|seen| seen.holds) {
                    objects.push(self.model.describe(&owner).await?);
                }
            }
            described.push(MissingBlock { hash, objects });
        }
        Ok(described)
    }
}
