//! Rereads every block at a set pace, and replaces the bad ones.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::jobs::Tracked;
use super::{Core, Job};
use crate::block::{BlockHash, Health};
use crate::env::Time;
use crate::fault::{Fault, Result};

const RECORD: &str = "scrub";
/// Progress is saved after each page, so a restart repeats little.
const PAGE: usize = 64;
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum State {
    Resting { since: Time },
    Running { after: Option<BlockHash>, examined: u64 },
}

impl Core {
    pub(super) fn start_scrub(self: &Arc<Self>) {
        let core = self.clone();
        self.env.spawn(async move {
            loop {
                // A failure is on the worker's status.
                drop(core.step("scrub", core.scrub_if_due()).await);
                tokio::time::sleep(
                    core.settings.scrub_interval.map_or(LONGEST_SLEEP, |every| LONGEST_SLEEP.min(every / 4)),
                )
                .await;
            }
        });
    }

    async fn scrub_if_due(&self) -> Result<u64> {
        let now = self.env.now();
        match self.store.load(RECORD).await? {
            None => self.store.save(RECORD, &State::Resting { since: now }).await.map(|()| 0),
            Some(State::Resting { since }) if self.settings.scrub_interval.is_none_or(|every| now < since + every) => {
                Ok(0)
            }
            Some(_) => match self.jobs.begin(Job::Scrub, now) {
                Some(job) => self.run_job(job).await,
                None => Ok(0),
            },
        }
    }

    /// Goes on with an interrupted pass, or makes a new one.
    pub(super) async fn scrub(&self, job: &Tracked<'_>) -> Result<()> {
        let (mut after, mut examined) = match self.store.load(RECORD).await? {
            Some(State::Running { after, examined }) => (after, examined),
            _ => (None, 0),
        };
        job.expect(self.blocks.local.usage().await?.blocks);
        job.advance(examined, 0);
        loop {
            self.store.save(RECORD, &State::Running { after, examined }).await?;
            let hashes = self.blocks.local.list(after, PAGE).await?;
            let Some(&last) = hashes.last() else { break };
            for &hash in &hashes {
                self.paced(self.scrub_block(hash, job)).await?;
            }
            (after, examined) = (Some(last), examined + hashes.len() as u64);
        }
        self.trim_all().await?;
        self.store.save(RECORD, &State::Resting { since: self.env.now() }).await
    }

    async fn scrub_block(&self, hash: BlockHash, job: &Tracked<'_>) -> Result<()> {
        let repaired = match self.blocks.local.verify(hash).await {
            Ok(Health::Good { .. } | Health::Absent) => Ok(0),
            Ok(Health::Quarantined) | Err(Fault::Disk(_)) => self.replace_block(hash).await.map(|()| 1),
            Err(fault) => return Err(fault),
        };
        if repaired == Err(Fault::BlockMissing) {
            // So that it is listed as missing by the time that the scrub reports it.
            self.fetch_if_wanted(hash).await?;
        }
        job.advance(
            1,
            repaired.unwrap_or_else(|fault| {
                tracing::error!(%hash, %fault, "the scrub cannot replace a bad block");
                job.fail_one();
                0
            }),
        );
        Ok(())
    }
}
