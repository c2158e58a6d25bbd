//! Applies lifecycle rules once a day. Each bucket falls to one of the nodes that are up; if two take it, nothing
//! is lost but work.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Core;
use crate::env::Time;
use crate::fault::Result;
use crate::model::lifecycle::next_midnight;
use crate::model::{self, BucketId, ExpiryCursor};

const RECORD: &str = "lifecycle";
/// The wall clock may jump while the worker sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(30);
/// A bucket whose page fails this often waits for the next day, so that it holds up no other.
const MOST_TRIES: u32 = 10;

/// Saved after each page, so a restart repeats little.
#[derive(Serialize, Deserialize)]
struct Pass {
    began: Time,
    /// The buckets that are left. The cursor is in the last.
    buckets: Vec<BucketId>,
    cursor: ExpiryCursor,
    failures: u32,
}

impl Pass {
    fn new(began: Time, buckets: Vec<BucketId>) -> Self {
        Self { began, buckets, cursor: ExpiryCursor::START, failures: 0 }
    }

    fn advance(&mut self, next: Option<ExpiryCursor>) {
        if next.is_none() {
            self.buckets.pop();
        }
        (self.cursor, self.failures) = (next.unwrap_or(ExpiryCursor::START), 0);
    }
}

impl Core {
    pub(super) fn start_lifecycle(self: &Arc<Self>) {
        let core = self.clone();
        self.env.spawn(async move {
            loop {
                let mut rest = Duration::ZERO;
                // A failure is on the worker's status.
                if core.step("lifecycle", core.lifecycle_step(&mut rest)).await.is_err() {
                    rest = core.env.jitter(RETRY.min(core.settings.lifecycle_day));
                }
                sleep(rest.min(LONGEST_SLEEP)).await;
            }
        });
    }

    /// Does one page, or starts a pass, or sets `rest` to the time until the next is due.
    async fn lifecycle_step(&self, rest: &mut Duration) -> Result<u64> {
        let now = self.env.now();
        let Some(mut pass) = self.store.load::<Pass>(RECORD).await? else {
            return self.store.save(RECORD, &Pass::new(now, Vec::new())).await.map(|()| 0);
        };
        let Some(&bucket) = pass.buckets.last() else {
            let due = next_midnight(pass.began.min(now) + Duration::from_micros(1), self.settings.lifecycle_day);
            *rest = due.since(now);
            if rest.is_zero() {
                self.store.save(RECORD, &Pass::new(now, self.buckets_to_expire().await?)).await?;
            }
            return Ok(0);
        };
        let outcome = self.paced(self.expire_page(bucket, pass.cursor.clone())).await;
        match &outcome {
            Ok((_, next)) => pass.advance(next.clone()),
            Err(_) if pass.failures + 1 >= MOST_TRIES => pass.advance(None),
            Err(_) => pass.failures += 1,
        }
        self.store.save(RECORD, &pass).await?;
        outcome.map(|(removed, _)| removed)
    }

    async fn buckets_to_expire(&self) -> Result<Vec<BucketId>> {
        let view = self.layouts.view();
        let Ok(version) = view.history.newest() else { return Ok(Vec::new()) };
        let falls_to_us = |id: &BucketId| {
            version.replicas(id.0[0]).iter().find(|&&node| self.rpc.is_up(node)) == Some(&self.rpc.me())
        };
        let buckets = only_faults(self.model.catalog.buckets().await)?;
        let with_rules = buckets.iter().filter(|bucket| bucket.lifecycle.iter().any(|rule| rule.enabled));
        Ok(with_rules.map(|bucket| bucket.id).filter(falls_to_us).collect())
    }

    /// The rules are read from a quorum for each page, so that one which was withdrawn stops at once.
    async fn expire_page(&self, id: BucketId, cursor: ExpiryCursor) -> Result<(u64, Option<ExpiryCursor>)> {
        let page = async { self.model.expire_page(&*self.model.catalog.fresh_bucket_by_id(id).await?, cursor).await };
        only_faults(page.await)
    }
}

/// Any other error means that the bucket has gone, which leaves nothing to do.
fn only_faults<T: Default>(outcome: model::Result<T>) -> Result<T> {
    match outcome {
        Err(model::Error::Fault(fault)) => Err(fault),
        outcome => Ok(outcome.unwrap_or_default()),
    }
}
