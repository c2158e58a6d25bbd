//! Clears the rows that an ended upload or a deleted bucket leaves behind.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::upload::Parts;
use super::version::Version;
use super::{BucketId, Model};
use crate::fault::Fault;
use crate::store::{KeyRange, after};
use crate::table::{Decision, Item, Rigor, Schema, Table};

const DELETES_AT_ONCE: usize = 64;

/// Hands the key of each listed row in `range` to `remove`.
async fn clear<S: Schema, F>(table: &Table<S>, range: KeyRange, remove: impl Fn(Bytes) -> F) -> Result<(), Fault>
where
    F: Future<Output = Result<(), Fault>>,
{
    let mut range = Some(range);
    while let Some(left) = range.take() {
        let items = table.list(left.clone(), None, DELETES_AT_ONCE, Rigor::Strict).await?.items;
        let keys: Vec<_> = items.into_iter().map(|(Item::Row(key, _) | Item::Group(key))| key).collect();
        range = keys.last().map(|last| left.starting_at(after(last)));
        try_join_all(keys.into_iter().map(&remove)).await?;
    }
    Ok(())
}

impl Model {
    /// Deletes the parts of an upload, if a quorum shows that it has ended. A part is stored only
    /// after its upload was seen on a quorum, so a missing upload has ended too.
    pub async fn clear_parts_if_ended(&self, upload: &Bytes) -> Result<(), Fault> {
        if self.uploads.get(upload, Rigor::Strict).await?.is_some_and(|row| row.value.is_some()) {
            return Ok(());
        }
        let mut after_number = 0;
        loop {
            let (parts, _) = self.parts_of(upload, after_number, DELETES_AT_ONCE, Rigor::Strict).await?;
            let Some(last) = parts.last() else { return Ok(()) };
            after_number = last.number;
            let keys: Vec<_> = parts.iter().map(|part| Parts::key(upload, part.number)).collect();
            try_join_all(keys.iter().map(|key| self.parts.delete(key))).await?;
        }
    }

    /// Removes the uploads of a deleted bucket, and any object whose write lost the race with the delete.
    pub async fn clear_deleted_bucket(&self, bucket: BucketId) -> Result<(), Fault> {
        let all = || KeyRange::prefix(&bucket.0);
        clear(&self.uploads, all(), |key| async move { self.uploads.delete(&key).await }).await?;
        // None of these was acknowledged, so no lock on one ever took effect.
        let remove_version = |key: Bytes| async move {
            let remove = |version: Option<&Version>| match version {
                Some(version) => Decision::Write(Some(Version { removed: true, ..version.clone() }), ()),
                None => Decision::Keep(()),
            };
            self.versions.update(&key, remove).await.map(drop)
        };
        clear(&self.versions, all(), remove_version).await?;
        clear(&self.objects, all(), |key| async move { self.objects.delete(&key).await }).await
    }
}
