//! Further names of a bucket: for everyone, or for one key.
//!
//! A global name leads to its bucket before the bucket lists it, and after the bucket has stopped listing it. A change
//! that was cut short is finished by repeating it.

use std::sync::Arc;

use super::Catalog;
use super::cached::Spread;
use crate::model::{AccessKey, Bucket, BucketId, Error, Result, check_bucket_name};
use crate::table::Decision;

/// They are read with every request.
const MOST_ALIASES: usize = 1000;

fn check_room(aliases: usize) -> Result<()> {
    if aliases < MOST_ALIASES {
        Ok(())
    } else {
        Err(Error::Invalid(format!("at most {MOST_ALIASES} aliases are allowed")))
    }
}

impl Catalog {
    /// The bucket that `caller` means by `name`. A key's own alias hides a global name.
    pub async fn bucket_as(&self, caller: Option<&AccessKey>, name: &str) -> Result<Arc<Bucket>> {
        let Some(&id) = caller.and_then(|key| key.aliases.get(name)) else { return self.bucket(name).await };
        match self.bucket_by_id(id).await? {
            Some(bucket) => Ok(bucket),
            None => Box::pin(self.recheck_bucket_as(caller, name)).await,
        }
    }

    /// Call this before refusing on what `bucket_as` gave. It asks a quorum, at a bounded rate.
    pub async fn recheck_bucket_as(&self, caller: Option<&AccessKey>, name: &str) -> Result<Arc<Bucket>> {
        if let Some(&id) = caller.and_then(|key| key.aliases.get(name)) {
            let found = match self.may_recheck() {
                true => self.fresh_bucket_by_id(id).await,
                false => self.bucket_by_id(id).await?.ok_or(Error::NoSuchBucket),
            };
            if found != Err(Error::NoSuchBucket) {
                return found;
            }
        }
        self.recheck_bucket(name).await
    }

    pub async fn add_alias(&self, bucket: &Bucket, name: &str) -> Result<Bucket> {
        check_bucket_name(name)?;
        check_room(bucket.aliases.len())?;
        if let Err(refusal) = self.take_name(name, bucket.id, None).await
            && !self.fresh_bucket(name).await.is_ok_and(|named| named.id == bucket.id)
        {
            return Err(refusal);
        }
        self.configure(bucket.id, |bucket| {
            bucket.aliases.extend((bucket.name != name).then(|| name.to_owned()));
            Ok(())
        })
        .await
    }

    /// If `name` is the bucket's first name, an alias takes its place.
    pub async fn remove_alias(&self, id: BucketId, name: &str) -> Result<Bucket> {
        let unlist = |bucket: &mut Bucket| {
            bucket.aliases.remove(name);
            if bucket.name == name {
                let last = Error::InvalidBucketState("that is the bucket's only name; delete the bucket instead");
                bucket.name = bucket.aliases.pop_first().ok_or(last)?;
            }
            Ok(())
        };
        let bucket = self.configure(id, unlist).await?;
        let free =
            |named: Option<&BucketId>| if named == Some(&id) { Decision::Write(None, ()) } else { Decision::Keep(()) };
        self.names.update(name.as_bytes(), Spread::Everywhere, free).await?;
        Ok(bucket)
    }

    pub async fn add_key_alias(&self, key: &AccessKey, bucket: BucketId, name: &str) -> Result<AccessKey> {
        check_bucket_name(name)?;
        let seen = key.aliases.get(name).copied();
        if let Some(other) = seen.filter(|&other| other != bucket) {
            match self.fresh_bucket_by_id(other).await {
                Err(Error::NoSuchBucket) => {}
                found => return found.and(Err(Error::BucketExists { owned_by_caller: false })),
            }
        }
        self.edit_key(&key.id, |key| {
            check_room(key.aliases.len())?;
            match key.aliases.insert(name.into(), bucket) {
                before if before == seen || before == Some(bucket) => Ok(()),
                _ => Err(Error::BucketExists { owned_by_caller: false }),
            }
        })
        .await
    }

    pub async fn remove_key_alias(&self, key: &AccessKey, name: &str) -> Result<AccessKey> {
        self.edit_key(&key.id, |key| key.aliases.remove(name).map(drop).ok_or(Error::NoSuchBucket)).await
    }
}
