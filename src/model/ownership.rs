//! What garbage collection asks of the model: who still needs a body, and clearing what has ended.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::body::HasBody;
use super::compound_key::key_text;
use super::object::Objects;
use super::upload::{Parts, Uploads};
use super::version::{Marks, Version, Versions};
use super::{BucketId, Model, Result};
use crate::block::{BodyId, Owner};
use crate::crdt::{Register, Stamp};
use crate::fault::Fault;
use crate::store::KeyRange;
use crate::table::{Decision, Item, Rigor, Schema, Table};

const DELETES_AT_ONCE: usize = 64;

/// What a read of an owner's row showed.
pub struct Ownership {
    pub stamp: Stamp,
    /// Whether it has the body, as its value, in an accepted proposal or in a version.
    pub holds: bool,
}

impl Ownership {
    fn of<T: HasBody>(row: Option<Register<T>>, body: BodyId) -> Self {
        let row = row.unwrap_or_default();
        Self { stamp: row.stamp, holds: row.candidates().any(|value| value.body().id() == Some(body)) }
    }
}

/// Hands the key of each listed row in `range` to `remove`.
async fn clear<S: Schema, F>(table: &Table<S>, range: KeyRange, remove: impl Fn(Bytes) -> F) -> Result<(), Fault>
where
    F: Future<Output = Result<(), Fault>>,
{
    let mut range = Some(range);
    while let Some(left) = range.take() {
        let items = table.list(left.clone(), None, DELETES_AT_ONCE, Rigor::Strict).await?.items;
        let keys: Vec<_> = items.into_iter().map(|(Item::Row(key, _) | Item::Group(key))| key).collect();
        range = keys.last().map(|last| left.starting_at(crate::store::after(last)));
        try_join_all(keys.into_iter().map(&remove)).await?;
    }
    Ok(())
}

impl Model {
    pub async fn ownership(
        &self,
        Owner { table, key }: &Owner,
        body: BodyId,
        rigor: Rigor,
    ) -> Result<Ownership, Fault> {
        match *table {
            Objects::ID => {
                // The head first: a version has its mark before the head lets go of it.
                let mut seen = Ownership::of(self.objects.get(key, rigor).await?, body);
                seen.holds = seen.holds
                    || self
                        .marks
                        .get(&Marks::body_key(key, body), rigor)
                        .await?
                        .is_some_and(|mark| mark.value.is_some());
                Ok(seen)
            }
            Versions::ID => Ok(Ownership::of(self.versions.get(key, rigor).await?, body)),
            Parts::ID => Ok(Ownership::of(self.parts.get(key, rigor).await?, body)),
            other => Err(Fault::TooNew(format!("a body owned by table {}", other.0))),
        }
    }

    /// Names an owner for an operator, as `bucket/key`.
    pub async fn describe(&self, owner: &Owner) -> Result<String, Fault> {
        let id = BucketId::of_row(&owner.key);
        let bucket = self.catalog.bucket_by_id(id).await?.map_or_else(|| id.to_string(), |bucket| bucket.name.clone());
        if owner.table != Parts::ID {
            return Ok(format!("{bucket}/{}", key_text(&owner.key)?));
        }
        let (key, upload) = Uploads::split(Parts::upload_key(&owner.key))?;
        Ok(format!("{bucket}/{key} (a part of upload {upload})"))
    }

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
