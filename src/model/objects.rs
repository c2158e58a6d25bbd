//! Put, get, copy, edit and delete.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use futures_util::{Stream, TryFutureExt};

use super::body::{Body, Draft};
use super::commit::Head;
use super::encryption::plain_bytes;
use super::object::{Objects, Place};
use super::version::{Version, Versions};
use super::{Attributes, BodyStream, Bucket, Condition, Digests, ETag, Error, Governance};
use super::{Model, Object, Result, VersionId, Versioning};
use crate::block::Owner;
use crate::table::{Decision, Rigor, Schema};

/// A body that is stored but that no row points at yet. Dropping it leaves nothing behind.
pub struct StagedObject<'a> {
    model: &'a Model,
    head: Head,
    draft: Draft,
}

/// The version that a delete removed, or the delete marker that it made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deleted {
    /// `None` in a bucket that has never had versioning.
    pub version: Option<VersionId>,
    pub is_delete_marker: bool,
}

impl Model {
    pub(super) fn draft_object(&self, bucket: &Bucket, key: &str) -> (Bytes, Draft) {
        let key = Objects::key(bucket.id, key);
        (key.clone(), Draft::new(&self.bodies, Owner { table: Objects::ID, key }))
    }

    /// The first half of PutObject: receives the body while it reads the stamp that the write must
    /// exceed. An error from `body` is passed on, and nothing is stored.
    pub async fn stage_object<E: From<Error>>(
        &self,
        bucket: &Bucket,
        key: &str,
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
        expected_bytes: Option<u64>,
    ) -> Result<StagedObject<'_>, E> {
        let (key, mut draft) = self.draft_object(bucket, key);
        let head = self.read_head(bucket, key).map_err(|fault| Error::from(fault).into());
        let (head, ()) = try_join(head, draft.receive(body, expected_bytes, true)).await?;
        Ok(StagedObject { model: self, head, draft })
    }

    /// The current object, unless there is none or it is a delete marker.
    pub async fn get_object(&self, bucket: &Bucket, key: &str) -> Result<Option<Object>> {
        Ok(self.get_version(bucket, key, None).await?.filter(|object| !object.is_delete_marker))
    }

    /// The given version or the current one, which may be a delete marker.
    pub async fn get_version(&self, bucket: &Bucket, key: &str, id: Option<VersionId>) -> Result<Option<Object>> {
        let head = Objects::key(bucket.id, key);
        Ok(match id {
            None => self.current(&head, Rigor::Configured).await?,
            Some(id) => Box::pin(self.version(&head, id, Rigor::Configured)).await?,
        })
    }

    /// `range` must lie within the object.
    pub async fn read_object(&self, object: &Object, range: Range<u64>) -> Result<BodyStream> {
        if object.attributes.encryption.is_some() {
            return Err(Error::KeyNeeded);
        }
        Ok(self.bodies.read(&object.body, range).await?)
    }

    /// Shares the source's blocks, and keeps its ETag, checksum, parts and encryption.
    pub async fn copy_object(
        &self,
        source: &Object,
        bucket: &Bucket,
        key: &str,
        attributes: Attributes,
        condition: &Condition,
    ) -> Result<Object> {
        let (key, mut draft) = self.draft_object(bucket, key);
        let (head, ()) = try_join(self.read_head(bucket, key), draft.copy(&[&source.body])).await?;
        let object = Object {
            modified: self.env.now(),
            attributes: Attributes { encryption: source.attributes.encryption, ..attributes },
            upload: None,
            body: draft.finish().await?,
            ..source.clone()
        };
        self.commit(head, object, condition).await
    }

    /// Changes the attributes of a version in place, in one step with checking its lock. `edit` may
    /// run several times.
    pub async fn edit_object(
        &self,
        bucket: &Bucket,
        key: &str,
        id: Option<VersionId>,
        governance: Governance,
        edit: impl Fn(&mut Attributes) + Sync,
    ) -> Result<Object> {
        let head = Objects::key(bucket.id, key);
        let missing = || if id.is_some() { Error::NoSuchVersion } else { Error::NoSuchKey };
        let edited = |object: Option<&Object>| {
            let mut object = object.ok_or_else(missing)?.clone();
            if object.is_delete_marker {
                return Err(if id.is_some() { Error::IsDeleteMarker } else { Error::NoSuchKey });
            }
            let before = object.attributes.protection;
            edit(&mut object.attributes);
            if before != object.attributes.protection && bucket.lock.is_none() {
                return Err(Error::LockNotEnabled);
            }
            before.check_change(object.attributes.protection, self.env.now(), governance).map(|()| object)
        };
        if bucket.versioning == Versioning::Off && id.is_none_or(|id| id == VersionId::Null) {
            let change = |object: Option<&Object>| match edited(object) {
                Ok(object) if object.place != Place::Head => Decision::Keep(None),
                Ok(object) => Decision::Write(Some(object.clone()), Some(Ok(object))),
                Err(refusal) => Decision::Keep(Some(Err(refusal))),
            };
            if let (Some(answer), _) = self.objects.update(&head, change).await? {
                return answer;
            }
        }
        let found = match id {
            None => self.current(&head, Rigor::Strict).await?,
            Some(id) => self.version(&head, id, Rigor::Strict).await?,
        };
        let order = self.own_row(&head, &found.ok_or_else(missing)?).await?;
        let change = |version: Option<&Version>| match edited(version.filter(|v| !v.removed).map(|v| &v.object)) {
            Ok(object) => Decision::Write(Some(Version { object: object.clone(), removed: false }), Ok(object)),
            Err(refusal) => Decision::Keep(Err(refusal)),
        };
        self.versions.update(&Versions::key(&head, order), change).await?.0
    }

    /// With versioning it adds a delete marker. Without a condition it succeeds whether or not the object exists.
    pub async fn delete_object(&self, bucket: &Bucket, key: &str, condition: &Condition) -> Result<Deleted> {
        let head = self.read_head(bucket, Objects::key(bucket.id, key)).await?;
        if self.bucket_for(&head).await?.versioning != Versioning::Off {
            let marker = Object {
                is_delete_marker: true,
                ..Object::new(0, ETag::default(), self.env.now(), Body::Inline(Bytes::new()))
            };
            let marker = Box::pin(self.commit(head, marker, condition)).await?;
            return Ok(Deleted { version: Some(marker.version_id()), is_delete_marker: true });
        }
        if *condition == Condition::Always {
            self.objects.delete_after(&head.key, head.row.map(|row| row.stamp)).await?;
        } else {
            let delete = |object: Option<&Object>| match condition.check(object) {
                Ok(()) => Decision::Write(None, Ok(())),
                refusal => Decision::Keep(refusal),
            };
            Box::pin(self.objects.update(&head.key, delete)).await?.0?;
        }
        match self.catalog.bucket_by_id(bucket.id).await? {
            Some(now) if now.versioning != Versioning::Off => Err(crate::fault::Fault::Undecided.into()),
            _ => Ok(Deleted::default()),
        }
    }

    /// Removes a version for good, unless it is locked. Without a condition it succeeds whether or not the version
    /// exists.
    pub async fn delete_version(
        &self,
        bucket: &Bucket,
        key: &str,
        id: VersionId,
        condition: &Condition,
        governance: Governance,
    ) -> Result<Deleted> {
        let head = self.read_head(bucket, Objects::key(bucket.id, key)).await?;
        if id == VersionId::Null && self.bucket_for(&head).await?.versioning == Versioning::Off {
            return Ok(Deleted { version: Some(id), ..self.delete_object(bucket, key, condition).await? });
        }
        if id == VersionId::Null {
            // Or else one that was being replaced would take its place.
            self.remove_older_nulls(&head.key).await?;
        }
        let removed = match self.version(&head.key, id, Rigor::Strict).await? {
            Some(object) => {
                self.remove_version(&head.key, self.own_row(&head.key, &object).await?, condition, governance).await?
            }
            // An earlier try may have removed it, and failed before it moved the head.
            None => self.current(&head.key, Rigor::Strict).await.map(|_| None)?,
        };
        if removed.is_none() {
            condition.check(None)?;
        }
        Ok(Deleted { version: Some(id), is_delete_marker: removed.is_some_and(|object| object.is_delete_marker) })
    }
}

impl StagedObject<'_> {
    pub async fn commit(
        self,
        Digests { md5, checksum }: Digests,
        attributes: Attributes,
        condition: &Condition,
    ) -> Result<Object> {
        let Self { model, head, draft } = self;
        let (size, body) = (plain_bytes(draft.size(), attributes.encryption), draft.finish().await?);
        let object =
            Object { checksum, attributes, ..Object::new(size, ETag { md5, parts: 0 }, model.env.now(), body) };
        model.commit(head, object, condition).await
    }
}
