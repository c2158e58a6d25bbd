//! Looks up, creates, changes and deletes buckets.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Catalog;
use super::cached::Spread;
use crate::model::{AccessKey, Bucket, BucketId, BucketLock, Error, Result, Rights, Versioning, check_bucket_name};
use crate::table::{Decision, Rigor};

impl Catalog {
    /// From this node's copy, or from a quorum if that lacks it.
    pub async fn bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        match self.local_bucket(name).await {
            Err(Error::NoSuchBucket) => Box::pin(self.recheck_bucket(name)).await,
            found => found,
        }
    }

    /// Call this before refusing on what `bucket` gave. It asks a quorum, at a bounded rate.
    pub(super) async fn recheck_bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        if self.may_recheck() { self.fresh_bucket(name).await } else { self.local_bucket(name).await }
    }

    async fn local_bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        let id = self.names.local(name.as_bytes()).await?.ok_or(Error::NoSuchBucket)?;
        self.bucket_by_id(*id).await?.ok_or(Error::NoSuchBucket)
    }

    /// From this node's copy.
    pub async fn bucket_by_id(&self, id: BucketId) -> crate::fault::Result<Option<Arc<Bucket>>> {
        self.buckets.local(&id.0).await
    }

    pub async fn fresh_bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        let id = self.names.fresh(name.as_bytes(), Rigor::Configured).await?.ok_or(Error::NoSuchBucket)?;
        self.fresh_bucket_by_id(*id).await
    }

    pub async fn fresh_bucket_by_id(&self, id: BucketId) -> Result<Arc<Bucket>> {
        self.buckets.fresh(&id.0, Rigor::Configured).await?.ok_or(Error::NoSuchBucket)
    }

    /// In order of name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>> {
        let names = self.names.all().await?;
        let mut by_id: BTreeMap<_, _> =
            self.buckets.all().await?.into_iter().map(|(_, bucket)| (bucket.id, bucket)).collect();
        let mut named: Vec<_> = names.into_iter().filter_map(|(_, id)| by_id.remove(&id)).collect();
        named.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(named)
    }

    /// Allows or denies each right that `which` has.
    pub async fn set_rights(&self, bucket: BucketId, key: &AccessKey, which: Rights, allowed: bool) -> Result<()> {
        let keys = if which.owner { Some(self.keys().await?) } else { None };
        let set = |bucket: &mut Bucket| {
            bucket.grants.insert(key.uid, bucket.rights(key).set(which, allowed));
            bucket.grants.retain(|_, rights| rights.any());
            keys.iter().for_each(|keys| bucket.settle_owner(keys));
            Ok(())
        };
        self.change_bucket(bucket, Spread::of_right(allowed), set).await.map(drop)
    }

    /// Enables or suspends versioning.
    pub async fn set_versioning(&self, bucket: BucketId, enabled: bool) -> Result<()> {
        let set = |bucket: &mut Bucket| {
            if bucket.lock.is_some() && !enabled {
                return Err(Error::InvalidBucketState("versioning cannot be suspended in a bucket with object lock"));
            }
            bucket.versioning = if enabled { Versioning::Enabled } else { Versioning::Suspended };
            Ok(())
        };
        self.configure(bucket, set).await.map(drop)
    }

    /// Turns object lock on, or changes its default retention.
    pub async fn set_lock(&self, bucket: BucketId, lock: BucketLock) -> Result<()> {
        let set = |bucket: &mut Bucket| {
            if bucket.versioning != Versioning::Enabled {
                return Err(Error::InvalidBucketState("object lock needs versioning to be enabled"));
            }
            bucket.lock = Some(lock);
            Ok(())
        };
        self.configure(bucket, set).await.map(drop)
    }

    /// Changes a bucket's settings, and tells every node that can be reached. `edit` may run several times.
    pub async fn configure(&self, id: BucketId, edit: impl Fn(&mut Bucket) -> Result<()>) -> Result<Bucket> {
        self.change_bucket(id, Spread::Everywhere, edit).await
    }

    async fn change_bucket(
        &self,
        id: BucketId,
        spread: Spread,
        edit: impl Fn(&mut Bucket) -> Result<()>,
    ) -> Result<Bucket> {
        let change = |before: Option<&Bucket>| {
            let Some(mut bucket) = before.cloned() else { return Decision::Keep(Err(Error::NoSuchBucket)) };
            match edit(&mut bucket) {
                Ok(()) if before != Some(&bucket) => Decision::Write(Some(bucket.clone()), Ok(bucket)),
                unchanged => Decision::Keep(unchanged.map(|()| bucket)),
            }
        };
        self.buckets.update(&id.0, spread, change).await?
    }

    /// `owner` gets all rights.
    pub async fn create_bucket(&self, name: &str, owner: Option<&AccessKey>) -> Result<Bucket> {
        self.create_bucket_with(name, owner, None).await
    }

    /// With `lock`, versioning is enabled from the start.
    pub async fn create_bucket_with(
        &self,
        name: &str,
        owner: Option<&AccessKey>,
        lock: Option<BucketLock>,
    ) -> Result<Bucket> {
        check_bucket_name(name)?;
        self.check_name_is_free(name, owner).await?;
        let versioning = if lock.is_some() { Versioning::Enabled } else { Versioning::Off };
        let bucket =
            Bucket { versioning, lock, ..Bucket::new(BucketId(self.env.random()), name, self.env.now(), owner) };
        // The bucket comes first, so that a name never leads to one that is yet to be made.
        self.buckets.update(&bucket.id.0, Spread::InBackground, |_| Decision::Write(Some(bucket.clone()), ())).await?;
        match self.take_name(name, bucket.id, owner).await {
            // The name may lead to the bucket all the same.
            Err(Error::Fault(fault)) => Err(fault.into()),
            Err(refusal) => {
                self.buckets.update(&bucket.id.0, Spread::InBackground, |_| Decision::Write(None, ())).await?;
                Err(refusal)
            }
            Ok(()) => Ok(bucket),
        }
    }

    pub(super) async fn take_name(&self, name: &str, id: BucketId, caller: Option<&AccessKey>) -> Result<()> {
        // Each further turn means that someone else made and deleted a bucket of this name.
        loop {
            let seen = self.check_name_is_free(name, caller).await?;
            let take = |now: Option<&BucketId>| {
                if now.copied() == seen { Decision::Write(Some(id), true) } else { Decision::Keep(false) }
            };
            if self.names.update(name.as_bytes(), Spread::InBackground, take).await? {
                return Ok(());
            }
        }
    }

    /// Fails if `name` is taken. Otherwise returns the deleted bucket that it still leads to, if any.
    async fn check_name_is_free(&self, name: &str, caller: Option<&AccessKey>) -> Result<Option<BucketId>> {
        let Some(id) = self.names.fresh(name.as_bytes(), Rigor::Strict).await? else { return Ok(None) };
        match self.buckets.fresh(&id.0, Rigor::Strict).await? {
            Some(bucket) => {
                Err(Error::BucketExists { owned_by_caller: caller.is_some_and(|key| bucket.rights(key).owner) })
            }
            None => Ok(Some(*id)),
        }
    }

    /// Deletes a bucket if `is_empty` says so, and no write slipped in. Every reachable node knows
    /// that the bucket is closing before `is_empty` runs, so a write is either seen by it or sees
    /// the mark in `confirm_write`.
    pub(in crate::model) async fn delete_bucket(
        &self,
        id: BucketId,
        is_empty: impl Future<Output = Result<bool>>,
    ) -> Result<()> {
        let fresh_mark = self.env.random_u64();
        let close = |bucket: Option<&Bucket>| match bucket {
            None => Decision::Keep(Err(Error::NoSuchBucket)),
            Some(Bucket { closing: Some(mark), .. }) => Decision::Keep(Ok(*mark)),
            Some(bucket) => {
                Decision::Write(Some(Bucket { closing: Some(fresh_mark), ..bucket.clone() }), Ok(fresh_mark))
            }
        };
        let mark = self.buckets.update(&id.0, Spread::Everywhere, close).await??;
        let is_empty = is_empty.await?;
        let delete = |bucket: Option<&Bucket>| match bucket {
            None => Decision::Keep(Err(Error::NoSuchBucket)),
            Some(bucket) if is_empty && bucket.closing == Some(mark) => Decision::Write(None, Ok(())),
            Some(_) => Decision::Keep(Err(Error::BucketNotEmpty)),
        };
        self.buckets.update(&id.0, Spread::Everywhere, delete).await?
    }

    /// Must follow every write of an object, before it is acknowledged. Returns the bucket's versioning.
    pub(in crate::model) async fn confirm_write(&self, id: BucketId) -> Result<Versioning> {
        let mut bucket = self.bucket_by_id(id).await?;
        // A node that the deleter cannot reach misses the mark, and no locked version may rest on that.
        if bucket.as_ref().is_some_and(|bucket| bucket.lock.is_some()) {
            bucket = Box::pin(self.buckets.fresh(&id.0, Rigor::Strict)).await?;
        }
        if let Some(open) = bucket.filter(|bucket| bucket.closing.is_none()) {
            return Ok(open.versioning);
        }
        let reopen = |bucket: &mut Bucket| {
            bucket.closing = None;
            Ok(())
        };
        Ok(Box::pin(self.change_bucket(id, Spread::InBackground, reopen)).await?.versioning)
    }
}
