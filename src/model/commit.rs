//! Makes an object the current one of its key: plainly or on a condition, with or without versions.

use bytes::Bytes;

use super::object::Place;
use super::{Bucket, BucketId, Condition, Error, Model, Object, Protection, Result, Usage, Versioning};
use crate::crdt::{Register, Stamp};
use crate::fault::Fault;
use crate::table::{Decision, Durability, Rigor};

/// A key's head, as a write read it when it began.
pub(super) struct Head {
    pub bucket: BucketId,
    pub key: Bytes,
    /// The bucket's versioning at that time.
    pub versioning: Versioning,
    pub row: Option<Register<Object>>,
}

impl Head {
    /// What writing `object` adds to the bucket. A null version replaces another.
    fn growth(&self, object: &Object) -> Usage {
        let current = self.row.as_ref().and_then(|row| row.value.as_ref()).filter(|current| !current.is_delete_marker);
        let freed = current.filter(|current| current.is_null && object.is_null).map_or(0, |current| current.size);
        let objects = (current.is_none() && !object.is_delete_marker).into();
        Usage { objects, bytes: object.size.saturating_sub(freed), ..Usage::default() }
    }
}

impl Model {
    pub(super) async fn read_head(&self, bucket: &Bucket, key: Bytes) -> Result<Head, Fault> {
        let row = self.objects.get(&key, Rigor::BeforeWrite).await?;
        Ok(Head { bucket: bucket.id, key, versioning: bucket.versioning, row })
    }

    /// The bucket as it is now, which an upload of hours may not have seen.
    pub(super) async fn bucket_for(&self, head: &Head) -> Result<std::sync::Arc<Bucket>> {
        let has_versions = head.row.iter().flat_map(Register::candidates).any(|object| object.place != Place::Head);
        match self.catalog.bucket_by_id(head.bucket).await? {
            Some(bucket) if !(has_versions && bucket.versioning == Versioning::Off) => Ok(bucket),
            _ => Box::pin(self.catalog.fresh_bucket_by_id(head.bucket)).await,
        }
    }

    /// Returns the object as stored. If it is refused, its body is released.
    pub(super) async fn commit(&self, head: Head, object: Object, condition: &Condition) -> Result<Object> {
        let body = object.body.clone();
        let committed = self.try_commit(&head, object, condition).await;
        match &committed {
            Ok((_, stored)) if stored.body.id() == body.id() => {}
            Err(Error::Fault(fault)) if *fault != Fault::Contended => {}
            _ => self.bodies.discard(body),
        }
        let (versioning, object) = committed?;
        if versioning != Versioning::Off {
            Box::pin(self.check_head(&head.key, object.order)).await.map_err(Fault::after_effect)?;
        }
        if versioning == Versioning::Suspended {
            Box::pin(self.remove_older_nulls(&head.key)).await.map_err(Fault::after_effect)?;
        }
        self.confirm(head.bucket, versioning).await?;
        Ok(object)
    }

    /// Follows every write, before it is acknowledged.
    async fn confirm(&self, bucket: BucketId, assumed: Versioning) -> Result<()> {
        match self.catalog.confirm_write(bucket).await {
            // Versioning began meanwhile, so the write may have been replaced without being kept.
            Ok(now) if assumed == Versioning::Off && now != assumed => Err(Fault::Undecided.into()),
            Err(Error::Fault(fault)) => Err(fault.after_effect().into()),
            confirmed => confirmed.map(drop),
        }
    }

    async fn try_commit(&self, head: &Head, mut object: Object, condition: &Condition) -> Result<(Versioning, Object)> {
        let bucket = self.bucket_for(head).await?;
        let protection = &mut object.attributes.protection;
        match bucket.lock {
            None if *protection != Protection::default() => return Err(Error::LockNotEnabled),
            Some(lock) if !object.is_delete_marker => {
                protection.retention = protection.retention.or(lock.default_retention(self.env.now()));
            }
            _ => {}
        }
        object.is_null = bucket.versioning != Versioning::Enabled;
        object.place = if bucket.versioning == Versioning::Off { Place::Head } else { Place::Both };
        self.check_quotas(&bucket, head.growth(&object)).await?;
        let object = match condition {
            Condition::Always => self.write_plainly(head, object).await?,
            _ => Box::pin(self.write_if(&head.key, object, condition)).await?,
        };
        Ok((bucket.versioning, object))
    }

    async fn write_plainly(&self, head: &Head, mut object: Object) -> Result<Object, Fault> {
        let mut highest = head.row.as_ref().map(|row| row.stamp).unwrap_or_default();
        let may_be_unrecorded = head.versioning == Versioning::Off
            || head.row.iter().flat_map(Register::candidates).any(|current| current.place == Place::Head);
        if object.place != Place::Head && may_be_unrecorded {
            let row = self.objects.get(&head.key, Rigor::Strict).await?.unwrap_or_default();
            Box::pin(self.record(&head.key, row.value.as_ref())).await?;
            highest = row.stamp;
        }
        object.order = Stamp::after(highest, self.env.now(), self.env.random_u64());
        let row = Register::new(object.order, Some(object.clone()));
        self.objects.put(&head.key, &row, Durability::Configured).await.map(|()| object)
    }

    async fn write_if(&self, head: &Bytes, object: Object, condition: &Condition) -> Result<Object> {
        let object = &object;
        let decide = |row: Register<Object>, order| async move {
            let current = match row.value {
                Some(current) if current.place != Place::Head => {
                    match self.live_version(head, current.order, Rigor::Strict).await? {
                        None => return Ok(Decision::Keep(None)),
                        live => live,
                    }
                }
                current => current,
            };
            // A completion that is repeated finds its own object.
            if let Some(done) =
                current.as_ref().filter(|current| current.upload.is_some() && current.upload == object.upload)
            {
                return Ok(Decision::Keep(Some(Ok(done.clone()))));
            }
            if let Err(refusal) = condition.check(current.as_ref()) {
                return Ok(Decision::Keep(Some(Err(refusal))));
            }
            if object.place != Place::Head {
                self.record(head, current.as_ref()).await?;
            }
            let object = Object { order, ..object.clone() };
            Ok(Decision::Write(Some(object.clone()), Some(Ok(object))))
        };
        // No answer means that the head names a removed version. Reading it moves it on.
        if let (Some(answer), _) = self.objects.update_with(head, decide).await? {
            return answer;
        }
        self.current(head, Rigor::Strict).await?;
        self.objects.update_with(head, decide).await?.0.unwrap_or(Err(Fault::Contended.into()))
    }
}
