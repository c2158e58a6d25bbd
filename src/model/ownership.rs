//! What garbage collection asks of the model: who still needs a body, and clearing what has ended.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::body::HasBody;
use super::listing::key_text;
use super::object::Objects;
use super::upload::{Parts, Uploads};
use super::{BucketId, Model, Result};
use crate::block::{BodyId, Owner};
use crate::crdt::{Register, Stamp};
use crate::fault::Fault;
use crate::store::KeyRange;
use crate::table::{Item, Rigor, Schema, Table, Value};

const DELETES_AT_ONCE: usize = 64;

/// What a read of an owner's row showed.
pub struct Ownership {
    pub stamp: Stamp,
    /// The row's value and any accepted proposal.
    pub bodies: Vec<BodyId>,
}

impl Ownership {
    fn of<T: HasBody>(row: Option<Register<T>>) -> Self {
        let row = row.unwrap_or_default();
        Self { stamp: row.stamp, bodies: row.candidates().filter_map(|value| value.body().id()).collect() }
    }
}

async fn clear<T: Value, S: Schema<Row = Register<T>>>(table: &Table<S>, range: KeyRange) -> Result<(), Fault> {
    let mut range = Some(range);
    while let Some(left) = range.take() {
        let items = table.list(left.clone(), None, DELETES_AT_ONCE, Rigor::Strict).await?.items;
        let keys: Vec<_> = items.into_iter().map(|(Item::Row(key, _) | Item::Group(key))| key).collect();
        try_join_all(keys.iter().map(|key| table.delete(key))).await?;
        range = keys.last().map(|last| left.starting_at(crate::store::after(last)));
    }
    Ok(())
}

impl Model {
    pub async fn ownership(&self, owner: &Owner, rigor: Rigor) -> Result<Ownership, Fault> {
        match owner.table {
            Objects::ID => self.objects.get(&owner.key, rigor).await.map(Ownership::of),
            Parts::ID => self.parts.get(&owner.key, rigor).await.map(Ownership::of),
            other => Err(Fault::TooNew(format!("a body owned by table {}", other.0))),
        }
    }

    /// Names an owner for an operator, as `bucket/key`.
    pub async fn describe(&self, owner: &Owner) -> Result<String, Fault> {
        let id = BucketId(owner.key.first_chunk().copied().unwrap_or_default());
        let bucket = self.catalog.bucket_by_id(id).await?.map_or_else(|| id.to_string(), |bucket| bucket.name.clone());
        if owner.table != Parts::ID {
            return Ok(format!("{bucket}/{}", key_text(&owner.key)?));
        }
        let (key, upload) = Uploads::split(Parts::upload_key(&owner.key))?;
        Ok(format!("{bucket}/{} (a part of upload {upload})", key_text(key)?))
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
        clear(&self.uploads, KeyRange::prefix(&bucket.0)).await?;
        clear(&self.objects, KeyRange::prefix(&bucket.0)).await
    }
}
