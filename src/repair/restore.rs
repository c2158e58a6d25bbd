//! What makes a snapshot safe to run on, though the node has forgotten writes and Paxos promises.
//!
//! - It has a new id, so it never votes in the old one's place.
//! - It has no layout. It learns that of the nodes that survive, or with none left it takes part in a new cluster,
//!   which no forgotten node or version can join.
//! - Its rows are leftovers, neither served nor pushed until an operator salvages them. Buckets and keys are the
//!   exception: their tombstones are never purged, so any survivor overrides old ones.
//! - Until that choice it frees nothing, so a restore can be followed by another.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Core, Job};
use crate::block::forget_vanished;
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::{Layouts, Role};
use crate::store::{Draft, QueueId, Restore, RestoreError, Space, encode};
use crate::table::TableId;

/// Exists until the blocks have been matched with the rows that the operator chose.
const RECORD: &str = "restored";
/// The workers that delete nothing, and that other nodes may be waiting for.
const HARMLESS_WORKERS: [&str; 3] = ["block resync", "layout transfer", "hint replay"];
const RETRY: Duration = Duration::from_secs(1);
/// For the other nodes of `repair -a salvage` to open their partitions.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Restored {
    pub node: NodeId,
    /// What the snapshot's node had in its newest layout.
    pub role: Option<Role>,
    /// Whether no other node was in that layout.
    pub was_alone: bool,
    pub blocks_vanished: u64,
    /// Where the database that was there is kept.
    pub replaced: Option<PathBuf>,
}

/// Takes as long as reading every block, and calls `on_block` for each.
pub fn restore(env: &Env, restore: Restore, on_block: impl FnMut()) -> Result<Restored, RestoreError> {
    let old = restore.snapshot.node;
    let edit = |draft: &Draft| {
        // A new cluster numbers its versions from 1 again, and survivors have these rows.
        for space in [Space::Rows, Space::Index, Space::Tree] {
            draft.clear(space, &[TableId::LAYOUTS.0])?;
        }
        // Their proofs rest on rows that may be in no snapshot. The audit of references takes their place.
        draft.clear(Space::Queues, &[QueueId::Releases as u8])?;
        let history = draft.edit(|txn| {
            txn.put(Space::State, RECORD.into(), encode(&true)?);
            Layouts::forget(txn)
        })?;
        Ok((history, forget_vanished(draft, on_block)?))
    };
    let (node, (history, blocks_vanished), replaced) = restore.run(env, edit)?;
    let role = history.newest().ok().and_then(|newest| newest.terms.roles.get(&old).cloned());
    Ok(Restored { node, role, was_alone: history.nodes().into_iter().eq([old]), blocks_vanished, replaced })
}

impl Core {
    pub(super) fn start_restored(self: &Arc<Self>) {
        let core = self.clone();
        self.env.spawn(async move {
            while core.finish_restore().await.is_err() {
                sleep(core.env.jitter(10 * RETRY)).await;
            }
        });
    }

    /// Fetches the blocks that had vanished, and frees those that were written after the snapshot.
    async fn finish_restore(&self) -> Result<()> {
        if self.store.load(RECORD).await? != Some(true) {
            return Ok(());
        }
        if self.layouts.view().awaits_restore_choice() {
            tracing::warn!(
                "this node was restored from a snapshot, and serves none of its rows until you run `carport repair \
                 salvage`, or `carport repair salvage --discard`; see docs/recovery.md"
            );
        }
        self.until_may_work("block repair").await;
        self.run_job(self.jobs.begin(Job::Blocks, self.env.now()).ok_or(Fault::NotReady)?).await?;
        self.store.save(RECORD, &false).await
    }

    /// Holds a worker back for as long as a restored node's rows await the operator.
    pub(super) async fn until_may_work(&self, worker: &str) {
        if !HARMLESS_WORKERS.contains(&worker) {
            // The sender lives as long as we do.
            drop(self.layouts.watch().wait_for(|view| !view.awaits_restore_choice()).await);
        }
    }

    /// A replica refuses pushed rows until it has dealt with its own leftovers, and all may be asked at once.
    pub(super) async fn salvage_patiently(&self, keep: bool) -> Result<u64> {
        let began = Instant::now();
        loop {
            // With no layout there is no replica to push to, and the rows would count as handed over.
            self.layouts.view().history.newest()?;
            match self.salvage(keep).await {
                Err(Fault::NotReady | Fault::Fenced | Fault::Unreachable) if began.elapsed() < PATIENCE => {
                    sleep(RETRY).await
                }
                Err(Fault::Unreachable) => {
                    let why = "a node that should take these rows is down; start or replace it, and run this again";
                    return Err(Fault::Refused(why.into()));
                }
                outcome => return outcome,
            }
        }
    }
}
