//! Repairs that an operator starts and follows.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Core;
use crate::env::Time;
use crate::fault::{Fault, Result};
use crate::rpc::{Method, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Job {
    /// Merkle sync with every other replica. Examines peers, and repairs rows on either side.
    Tables,
    /// Examines references and blocks; fetches the missing and removes the unreferenced.
    Blocks,
    /// Examines blocks, and replaces the corrupt.
    Scrub,
    /// Pushes the rows that a node kept because it had been skipped as dead, or restored from a snapshot.
    /// Deleted objects may return.
    Salvage,
    /// Drops those rows instead.
    Discard,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Progress {
    pub started: Time,
    pub finished: Option<Time>,
    pub examined: u64,
    /// An estimate of what there is to examine.
    pub total: u64,
    pub repaired: u64,
    /// Found wrong and not repaired.
    pub failed: u64,
    /// Why it stopped early.
    pub error: Option<String>,
}

/// Starts a job on the node that gets it, unless that job is running. `Report::jobs` shows its progress.
#[derive(Serialize, Deserialize)]
pub struct StartJob(pub Job);

impl Request for StartJob {
    const METHOD: Method = Method::RepairStart;
    type Reply = ();
}

/// The last run of each job.
#[derive(Default)]
pub(super) struct Jobs(Mutex<BTreeMap<Job, Progress>>);

/// A running job's handle on its progress.
pub(super) struct Tracked<'a>(&'a Jobs, Job);

impl Jobs {
    /// `None` if it is running already.
    pub fn begin(&self, job: Job, now: Time) -> Option<Job> {
        let mut jobs = self.0.lock();
        jobs.get(&job).is_none_or(|last| last.finished.is_some()).then(|| {
            jobs.insert(job, Progress { started: now, ..Progress::default() });
            job
        })
    }

    pub fn all(&self) -> BTreeMap<Job, Progress> {
        self.0.lock().clone()
    }
}

impl Tracked<'_> {
    fn edit<T>(&self, edit: impl FnOnce(&mut Progress) -> T) -> T {
        edit(self.0.0.lock().entry(self.1).or_default())
    }

    pub fn expect(&self, total: u64) {
        self.edit(|progress| progress.total = total);
    }

    pub fn advance(&self, examined: u64, repaired: u64) {
        self.edit(|progress| {
            progress.examined += examined;
            progress.repaired += repaired;
        });
    }

    pub fn fail_one(&self) {
        self.edit(|progress| progress.failed += 1);
    }
}

impl Core {
    pub(super) fn serve_jobs(self: &Arc<Self>) {
        self.rpc.router().serve(self, |core, _, StartJob(job)| async move {
            if let Some(job) = core.jobs.begin(job, core.env.now()) {
                // A failure is in the job's progress.
                core.env.clone().spawn(async move { drop(core.run_job(job).await) });
            }
            Ok(())
        });
    }

    /// Runs a job that `Jobs::begin` gave. Returns how much it examined.
    pub(super) async fn run_job(&self, job: Job) -> Result<u64> {
        let tracked = Tracked(&self.jobs, job);
        let outcome = match job {
            Job::Tables => self.repair_tables(&tracked).await,
            Job::Blocks => self.repair_blocks(&tracked).await,
            Job::Scrub => self.scrub(&tracked).await,
            Job::Salvage | Job::Discard => {
                self.salvage_patiently(job == Job::Salvage).await.map(|rows| tracked.advance(0, rows))
            }
        };
        tracked.edit(|progress| {
            progress.finished = Some(self.env.now());
            progress.error = outcome.as_ref().err().map(Fault::to_string);
            outcome.map(|()| progress.examined)
        })
    }

    async fn repair_tables(&self, job: &Tracked<'_>) -> Result<()> {
        let view = self.layouts.view();
        let mut peers = view.history.nodes();
        peers.retain(|&peer| peer != self.rpc.me() && !self.shared_partitions(&view, peer).is_empty());
        job.expect(peers.len() as u64);
        let mut outcome = Ok(());
        for peer in peers {
            match self.sync_with(peer).await {
                Ok(repaired) => job.advance(1, repaired),
                Err(fault) => {
                    job.fail_one();
                    outcome = Err(Fault::Refused(format!("cannot sync with node {peer:?}: {fault}")));
                }
            }
        }
        outcome
    }
}
