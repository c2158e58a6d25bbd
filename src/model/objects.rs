//! Put, get, copy and delete.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use futures_util::{Stream, TryFutureExt};

use super::body::Draft;
use super::object::Objects;
use super::{BodyStream, Bucket, BucketId, Digests, ETag, Error, Headers, Model, Object, Result};
use crate::block::Owner;
use crate::crdt::{Register, Stamp};
use crate::table::{Rigor, Schema, Table, Value};

/// A body that is stored but that no row points at yet. Dropping it leaves nothing behind.
pub(super) struct Staged {
    pub key: Bytes,
    pub highest: Option<Stamp>,
    pub draft: Draft,
}

pub struct StagedObject<'a> {
    model: &'a Model,
    bucket: BucketId,
    staged: Staged,
}

impl Model {
    /// Receives a body while it reads the stamp that the write must exceed.
    pub(super) async fn stage<T: Value, S: Schema<Row = Register<T>>, E: From<Error>>(
        &self,
        (table, key): (&Table<S>, Bytes),
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
        expected_bytes: Option<u64>,
    ) -> Result<Staged, E> {
        let mut draft = Draft::new(&self.bodies, Owner { table: S::ID, key: key.clone() });
        let highest = table.highest(&key).map_err(|fault| Error::from(fault).into());
        let (highest, ()) = try_join(highest, draft.receive(body, expected_bytes, S::ID == Objects::ID)).await?;
        Ok(Staged { key, highest, draft })
    }

    /// The first half of PutObject. An error from `body` is passed on, and nothing is stored.
    pub async fn stage_object<E: From<Error>>(
        &self,
        bucket: &Bucket,
        key: &str,
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
        expected_bytes: Option<u64>,
    ) -> Result<StagedObject<'_>, E> {
        let staged = self.stage((&self.objects, Objects::key(bucket.id, key)), body, expected_bytes).await?;
        Ok(StagedObject { model: self, bucket: bucket.id, staged })
    }

    pub async fn get_object(&self, bucket: &Bucket, key: &str) -> Result<Option<Object>> {
        Ok(self.objects.get(&Objects::key(bucket.id, key), Rigor::Configured).await?.and_then(|row| row.value))
    }

    /// `range` must lie within the object.
    pub async fn read_object(&self, object: &Object, range: Range<u64>) -> Result<BodyStream> {
        Ok(self.bodies.read(&object.body, range).await?)
    }

    /// Shares the source's blocks, and keeps its ETag, checksum and parts.
    pub async fn copy_object(&self, source: &Object, bucket: &Bucket, key: &str, headers: Headers) -> Result<Object> {
        let key = Objects::key(bucket.id, key);
        let mut draft = Draft::new(&self.bodies, Owner { table: Objects::ID, key: key.clone() });
        let (highest, ()) = try_join(self.objects.highest(&key), draft.copy(&[&source.body])).await?;
        let object =
            Object { modified: self.env.now(), headers, upload: None, body: draft.finish().await?, ..source.clone() };
        self.commit_object(bucket.id, &key, highest, object).await
    }

    pub(super) async fn commit_object(
        &self,
        bucket: BucketId,
        key: &Bytes,
        highest: Option<Stamp>,
        object: Object,
    ) -> Result<Object> {
        self.objects.set_after(key, highest, Some(object.clone())).await?;
        self.catalog.confirm_write(bucket).await?;
        Ok(object)
    }

    /// Succeeds whether or not the object exists.
    pub async fn delete_object(&self, bucket: &Bucket, key: &str) -> Result<()> {
        Ok(self.objects.delete(&Objects::key(bucket.id, key)).await?)
    }
}

impl StagedObject<'_> {
    pub async fn commit(self, Digests { md5, checksum }: Digests, headers: Headers) -> Result<Object> {
        let Self { model, bucket, staged: Staged { key, highest, draft } } = self;
        let (size, body) = (draft.size(), draft.finish().await?);
        let (etag, modified) = (ETag { md5, parts: 0 }, model.env.now());
        let object = Object { size, etag, modified, headers, checksum, upload: None, part_sizes: Vec::new(), body };
        model.commit_object(bucket, &key, highest, object).await
    }
}
