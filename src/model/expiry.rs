//! Applies a bucket's lifecycle rules, a page at a time.
//!
//! A listing only nominates. Each nominee is read, judged again, and deleted on the condition that it is still the
//! same version with the same tags, by the path that checks locks. So any number of nodes may do this at once.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::lifecycle::{Schedule, Subject};
use super::object::Objects;
use super::{Bucket, Condition, Error, Governance, ListQuery, Listed, Model, Result, Tags, UploadId};
use super::{VersionEntry, VersionId};
use crate::crdt::Stamp;
use crate::env::Time;
use crate::fault::Fault;
use crate::table::Rigor;

const PAGE: usize = 256;
/// Enough for deletes to share their fsyncs.
const KEYS_AT_ONCE: usize = 8;

/// Where a pass over one bucket goes on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExpiryCursor {
    Versions(Option<Passed>),
    Uploads(Option<(String, UploadId)>),
}

impl ExpiryCursor {
    pub const START: Self = Self::Versions(None);
}

/// The last version that was looked at.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Passed {
    key: String,
    order: Stamp,
    written: Time,
    /// Its key's noncurrent versions so far.
    noncurrent: u32,
}

#[derive(Clone, Copy)]
enum Standing {
    Current,
    Noncurrent { replaced: Time, newer: u32 },
}

struct Nominee {
    key: String,
    entry: VersionEntry,
    standing: Standing,
}

impl Nominee {
    fn is_due(&self, schedule: Schedule<'_>, tags: Option<&Tags>, now: Time) -> bool {
        let (subject, written) =
            (Subject { key: &self.key, size: self.entry.object.size, tags }, self.entry.object.modified);
        let due = match self.standing {
            Standing::Current if self.entry.is_delete_marker => schedule.lone_marker(subject, written),
            Standing::Current => schedule.current(subject, written),
            Standing::Noncurrent { replaced, newer } => schedule.noncurrent(subject, replaced, newer),
        };
        due.is_some_and(|(due, _)| due <= now)
    }
}

/// Counts a removal. A refusal means that the subject is locked or has changed, and the next pass judges it anew.
fn removed(outcome: Result<bool>) -> Result<u64> {
    match outcome {
        Err(Error::Fault(fault)) if fault != Fault::Contended => Err(fault.into()),
        outcome => Ok(outcome.unwrap_or(false).into()),
    }
}

impl Model {
    pub fn schedule<'a>(&self, bucket: &'a Bucket) -> Schedule<'a> {
        Schedule { rules: &bucket.lifecycle, day: self.settings.lifecycle_day }
    }

    /// Returns how much it removed, and where to go on unless the bucket is done.
    pub async fn expire_page(&self, bucket: &Bucket, cursor: ExpiryCursor) -> Result<(u64, Option<ExpiryCursor>)> {
        match cursor {
            ExpiryCursor::Versions(after) => self.expire_versions(bucket, after).await,
            ExpiryCursor::Uploads(after) => self.abort_old_uploads(bucket, after).await,
        }
    }

    async fn expire_versions(&self, bucket: &Bucket, mut last: Option<Passed>) -> Result<(u64, Option<ExpiryCursor>)> {
        let Some(prefix) = shared_prefix(bucket) else { return Ok((0, Some(ExpiryCursor::Uploads(None)))) };
        let query = ListQuery { prefix, delimiter: "", after: last.as_ref().map_or("", |last| &last.key), limit: PAGE };
        // By its order even if it is the null version, whose id says nothing once it is removed.
        let listing = self.list_versions(bucket, query, last.as_ref().map(|last| VersionId::Id(last.order))).await?;
        let mut nominees = Vec::new();
        for listed in listing.entries {
            let Listed::Key(key, entry) = listed else { continue };
            let (standing, noncurrent) = match last.filter(|last| last.key == key) {
                None => (Standing::Current, 0),
                Some(Passed { written, noncurrent, .. }) => {
                    let counted = noncurrent.saturating_add((!entry.is_delete_marker).into());
                    (Standing::Noncurrent { replaced: written, newer: noncurrent }, counted)
                }
            };
            // The Last-Modified of a multipart upload is when it began.
            let (order, written) = (entry.object.order, entry.object.modified.max(entry.object.order.time));
            last = Some(Passed { key: key.clone(), order, written, noncurrent });
            nominees.push(Nominee { key, entry, standing });
        }
        nominees.retain(|nominee| nominee.is_due(self.schedule(bucket), None, self.env.now()));

        let by_key: Vec<_> = nominees.chunk_by(|a, b| a.key == b.key).map(|key| self.expire_key(bucket, key)).collect();
        let counts: Vec<_> = stream::iter(by_key).buffer_unordered(KEYS_AT_ONCE).try_collect().await?;
        let next = if listing.truncated { ExpiryCursor::Versions(last) } else { ExpiryCursor::Uploads(None) };
        Ok((counts.into_iter().sum(), Some(next)))
    }

    /// Oldest first, so that a delete marker can follow the versions behind it.
    async fn expire_key(&self, bucket: &Bucket, nominees: &[Nominee]) -> Result<u64> {
        let mut count = 0;
        for nominee in nominees.iter().rev() {
            count += removed(self.expire(bucket, nominee).await)?;
        }
        Ok(count)
    }

    async fn expire(&self, bucket: &Bucket, nominee: &Nominee) -> Result<bool> {
        let Nominee { key, entry: VersionEntry { id, is_delete_marker, object: listed, .. }, standing } = nominee;
        let head = Objects::key(bucket.id, key);
        let Some(object) = self.version(&head, *id, Rigor::Strict).await? else { return Ok(false) };
        let tags = object.attributes.tags;
        if object.order != listed.order || !nominee.is_due(self.schedule(bucket), Some(&tags), self.env.now()) {
            return Ok(false);
        }
        let unchanged = Condition::Unchanged { order: listed.order, tags };
        let may_go = match standing {
            Standing::Current if !is_delete_marker => {
                return self.delete_object(bucket, key, &unchanged).await.map(|_| true);
            }
            // Removing a marker that hides an older version would bring that back.
            Standing::Current => {
                let query = ListQuery { prefix: key, delimiter: "", after: key, limit: 1 };
                let older = self.list_versions(bucket, query, Some(VersionId::Id(listed.order))).await?;
                older.entries.first().is_none_or(|older| older.name() != key)
            }
            // Someone may have restored it since the listing, by deleting what came after.
            Standing::Noncurrent { .. } => {
                self.current(&head, Rigor::Strict).await?.is_some_and(|current| current.order > listed.order)
            }
        };
        if may_go {
            self.delete_version(bucket, key, *id, &unchanged, Governance::Enforce).await?;
        }
        Ok(may_go)
    }

    async fn abort_old_uploads(
        &self,
        bucket: &Bucket,
        mut last: Option<(String, UploadId)>,
    ) -> Result<(u64, Option<ExpiryCursor>)> {
        if !bucket.lifecycle.iter().any(|rule| rule.enabled && rule.abort_days.is_some()) {
            return Ok((0, None));
        }
        let query = ListQuery { after: last.as_ref().map_or("", |(key, _)| key), limit: PAGE, ..ListQuery::default() };
        let (listing, mut count) = (self.list_uploads(bucket, query, last.as_ref().map(|(_, id)| *id)).await?, 0);
        for listed in listing.entries {
            let Listed::Key(key, (id, upload)) = listed else { continue };
            if self.schedule(bucket).upload(&key, upload.initiated).is_some_and(|(due, _)| due <= self.env.now()) {
                let abort = async { self.abort_upload(&self.open_upload(bucket, &key, id).await?).await };
                count += removed(abort.await.map(|()| true))?;
            }
            last = Some((key, id));
        }
        Ok((count, listing.truncated.then_some(ExpiryCursor::Uploads(last))))
    }
}

/// What the prefixes of all the rules that remove versions start with, if there are such rules.
fn shared_prefix(bucket: &Bucket) -> Option<&str> {
    let rules = bucket.lifecycle.iter().filter(|rule| rule.expiration.is_some() || rule.noncurrent.is_some());
    let prefixes = rules.filter(|rule| rule.enabled).map(|rule| rule.filter.prefix.as_deref().unwrap_or_default());
    prefixes.reduce(|a, b| {
        &a[..a.chars().zip(b.chars()).take_while(|(a, b)| a == b).map(|(same, _)| same.len_utf8()).sum()]
    })
}
