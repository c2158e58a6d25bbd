//! Everything that a node does unasked: layout changes, healing and garbage collection.
//!
//! [`Core`] is a whole node below HTTP. The real server and the simulation both start one.

mod anti_entropy;
mod change;
mod chores;
mod decisions;
mod handoff;
mod hints;
mod jobs;
mod lifecycle;
mod merkle;
mod pace;
mod purge;
mod release;
mod report;
mod restore;
mod resync;
mod scrub;
mod settings;
mod snapshots;
mod transfer;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use crate::block::{BlockRefs, Blocks, Budget};
use crate::env::Env;
use crate::fault::Result;
use crate::layout::{Layouts, View};
use crate::meter::Latencies;
use crate::model::{self, Model};
use crate::rpc::Rpc;
use crate::store::{Store, Volume};
use crate::table::{QuorumSettings, Quorums, Replica, Rules};
pub use change::{ChangeError, SkipRisk};
pub use jobs::{Job, Progress, StartJob};
pub use report::{GetReport, Repaired, Report};
pub use restore::{Restored, restore};
pub use settings::Settings;
pub use snapshots::{AskSnapshot, SnapshotProgress, SnapshotSettings};
pub use workers::WorkerStatus;

const LONGEST_CONTENTION: Duration = Duration::from_secs(20);

pub struct Core {
    pub env: Env,
    pub store: Store,
    pub rpc: Rpc,
    pub layouts: Arc<Layouts>,
    pub quorums: Arc<Quorums>,
    pub blocks: Arc<Blocks>,
    pub model: Arc<Model>,
    pub settings: Settings,
    /// Of this node's clients. Whoever serves them fills it in.
    pub latencies: Arc<Latencies>,
    decisions: decisions::Decisions,
    granted: change::Granted,
    jobs: jobs::Jobs,
    missing: resync::Missing,
    pace: pace::Pace,
    workers: workers::Workers,
    /// Held while leftover rows are pushed or dropped.
    handing_off: tokio::sync::Mutex<()>,
}

impl Core {
    /// Registers every handler with `rpc`'s router, so start the transport after this.
    pub async fn start(store: Store, volume: Arc<dyn Volume>, rpc: Rpc, settings: Settings) -> Result<Arc<Self>> {
        let Settings { consistency, read_repair, hint_cap_bytes, block_memory_bytes, .. } = settings;
        let Settings { block_bytes, inline_bytes, piece_blocks, min_part_bytes, grace, .. } = settings;
        let layouts = Layouts::start(store.clone(), rpc.clone(), grace).await?;
        let schemas = [&[Rules::of::<decisions::Decided>(), Rules::of::<BlockRefs>()][..], &Model::schemas()].concat();
        let replica = Replica::start(store.clone(), layouts.clone(), rpc.clone(), schemas).await?;
        let (straggler_bytes, longest_contention) = (block_memory_bytes / 2, LONGEST_CONTENTION.min(grace / 8));
        let longest_skew = grace / 2;
        let quorums = Quorums::start(
            replica,
            QuorumSettings {
                consistency,
                read_repair,
                hint_cap_bytes,
                straggler_bytes,
                longest_contention,
                longest_skew,
            },
        )
        .await?;
        let blocks =
            Blocks::start(quorums.clone(), volume, Budget::new(block_memory_bytes), settings.compression_level)?;
        let rules = model::Settings {
            block_bytes,
            inline_bytes,
            piece_blocks,
            min_part_bytes,
            longest_upload: grace / 2,
            lifecycle_day: settings.lifecycle_day,
        };
        let core = Arc::new(Self {
            env: store.env().clone(),
            model: Arc::new(Model::new(&quorums, blocks.clone(), rules)?),
            decisions: decisions::Decisions::new(&quorums)?,
            store,
            rpc,
            layouts,
            quorums,
            blocks,
            settings,
            latencies: Default::default(),
            granted: Default::default(),
            jobs: Default::default(),
            missing: Default::default(),
            pace: Default::default(),
            workers: Default::default(),
            handing_off: Default::default(),
        });
        core.serve_claims();
        core.serve_jobs();
        core.serve_reports();
        core.start_yielding();
        core.start_transfer();
        core.start_handoff();
        core.start_sealing();
        core.start_hint_replay();
        core.start_anti_entropy();
        core.start_resync();
        core.start_scrub();
        core.start_release();
        core.start_chores();
        core.start_purge();
        core.start_restored();
        core.start_lifecycle();
        Ok(core)
    }

    fn replica(&self) -> &Arc<Replica> {
        &self.quorums.replica
    }

    /// Whether every node that held rows under an earlier layout has lost the right to push them.
    /// Until then, a row that no replica has may yet arrive.
    fn is_settled(&self) -> bool {
        self.is_settled_under(&self.layouts.view())
    }

    fn is_settled_under(&self, view: &View) -> bool {
        view.is_settled_for(self.env.now(), self.settings.grace) && self.is_sealed(view)
    }
}
