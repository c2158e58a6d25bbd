//! Purges tombstones, in two steps that are the grace period apart.
//!
//! First every replica is given the tombstone, so that none can send what it overrides. The wait
//! lets anything that was already on its way arrive. Then every replica drops it. In a table with
//! conditional writes, what is spread and dropped is the vacant marker that follows the tombstone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Core;
use super::workers::QueueWorker;
use crate::env::Bug;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::layout::View;
use crate::store::{Queue, QueueId, Txn};
use crate::table::messages::Purge;
use crate::table::{Durability, Entry, RowState, tombstones};

const RECLAIM_INTERVAL: Duration = Duration::from_secs(60);

/// Tombstones, by the time at which every replica had them.
fn purges() -> Queue<RowState> {
    Queue::new(QueueId::Purges)
}

impl Core {
    pub(super) fn start_purge(self: &Arc<Self>) {
        // Safety needs no wait here. It spares the work for keys that are soon written again.
        let delay = self.settings.grace / 8;
        let spread = QueueWorker::new("tombstone spread", tombstones, delay).once_settled();
        self.spawn_batch_queue(spread, |core, rows| async move { core.with_all_replicas(rows, Step::Spread).await });
        let delay = self.settings.grace;
        let purge = QueueWorker::new("tombstone purge", purges, delay).once_settled();
        self.spawn_batch_queue(purge, |core, rows| async move { core.with_all_replicas(rows, Step::Purge).await });

        let core = self.clone();
        self.env.spawn(async move {
            loop {
                tokio::time::sleep(RECLAIM_INTERVAL.min(core.settings.grace)).await;
                let live_rows = core.replica().tables().map(|rows| rows.count()).sum();
                // A failure is on the worker's status.
                drop(core.step("compaction", core.store.read(move |kv| kv.reclaim(live_rows).map(|()| 0))).await);
            }
        });
    }

    /// Takes a step for the rows whose replicas are all up. The others have to wait.
    async fn with_all_replicas(&self, rows: Vec<RowState>, step: Step) -> Vec<Result<()>> {
        let view = self.layouts.view();
        if !self.is_settled_under(&view) {
            return vec![Err(Fault::NotReady); rows.len()];
        }
        let replicas: Vec<_> = rows.iter().map(|row| self.replicas_if_up(&view, row)).collect();
        let ready = rows.into_iter().zip(&replicas).filter_map(|(row, replicas)| Some((row, replicas.clone().ok()?)));
        let ready: Vec<_> = ready.filter(|(_, replicas)| replicas.contains(&self.rpc.me())).collect();
        let outcome = match step {
            Step::Spread => self.spread(&view, ready.into_iter().map(|(row, _)| row).collect()).await,
            Step::Purge => self.purge(&view, ready).await,
        };
        replicas.into_iter().map(|replicas| replicas.and(outcome.clone())).collect()
    }

    fn replicas_if_up(&self, view: &View, row: &RowState) -> Result<Vec<NodeId>> {
        let partition = self.replica().table(row.table)?.rules.partition(&row.key);
        let mut replicas = view.history.replicas(partition);
        if replicas.contains(&self.rpc.me()) {
            // Or else the row is left over from an earlier tenure.
            view.require_serves(partition)?;
        }
        if Bug::PurgeEarly.is_planted() {
            replicas.retain(|&node| self.rpc.is_up(node));
        }
        if replicas.iter().all(|&node| self.rpc.is_up(node)) { Ok(replicas) } else { Err(Fault::Unreachable) }
    }

    async fn spread(&self, view: &Arc<View>, rows: Vec<RowState>) -> Result<()> {
        let mut rested = BTreeMap::<_, Vec<Entry>>::new();
        for RowState { table, key, digest } in rows {
            let stored = self.replica().get(self.replica().table(table)?, &key).await?;
            if let Some(stored) = stored.filter(|stored| stored.digest == digest) {
                rested.entry(table).or_default().push(Entry { table, key, row: stored.row });
            }
        }
        let mut doomed = Vec::new();
        for (table, entries) in rested {
            match self.replica().table(table)?.rules.vacate.filter(|_| !Bug::PurgeEarly.is_planted()) {
                Some(vacate) => doomed.extend(vacate(self.quorums.clone(), view.clone(), entries).await?),
                None => doomed.extend(entries),
            }
        }
        if !Bug::PurgeEarly.is_planted() {
            self.quorums.write_under(view, &doomed, Durability::Unanimous).await?;
        }
        let queue = move |txn: &mut Txn| {
            doomed.iter().try_for_each(|entry| purges().push(txn, txn.now(), &RowState::of(entry)))
        };
        self.store.commit(0, queue).await
    }

    async fn purge(&self, view: &View, rows: Vec<(RowState, Vec<NodeId>)>) -> Result<()> {
        let mut requests = BTreeMap::new();
        for (row, replicas) in rows {
            for node in replicas {
                requests
                    .entry(node)
                    .or_insert_with(|| Purge { fence: view.history.fence(), rows: Vec::new() })
                    .rows
                    .push(row.clone());
            }
        }
        let calls = requests.iter().map(|(&node, request)| self.layouts.call_fenced(node, request));
        futures_util::future::join_all(calls).await.into_iter().collect()
    }
}

#[derive(Clone, Copy)]
enum Step {
    Spread,
    Purge,
}
