//! Looks up, creates, changes and deletes access keys.

use std::sync::Arc;

use super::Catalog;
use super::cached::Spread;
use crate::model::{AccessKey, Error, Result};
use crate::table::{Decision, Rigor};

impl Catalog {
    /// A key that may sign requests: from this node's copy, or from a quorum if that lacks it or it has expired.
    pub async fn key(&self, id: &str) -> Result<Option<Arc<AccessKey>>> {
        if let Some(key) = self.keys.local(id.as_bytes()).await?.filter(|key| !key.has_expired(self.env.now())) {
            return Ok(Some(key));
        }
        match Box::pin(self.recheck_key(id)).await? {
            Some(key) if key.has_expired(self.env.now()) => Err(Error::AccessKeyExpired),
            found => Ok(found),
        }
    }

    /// Call this before refusing on what `key` gave. It asks a quorum, at a bounded rate.
    pub async fn recheck_key(&self, id: &str) -> Result<Option<Arc<AccessKey>>> {
        let id = id.as_bytes();
        Ok(if self.may_recheck() { self.keys.fresh(id, Rigor::Configured).await? } else { self.keys.local(id).await? })
    }

    /// In order of id.
    pub async fn keys(&self) -> Result<Vec<AccessKey>> {
        Ok(self.keys.all().await?.into_iter().map(|(_, key)| key).collect())
    }

    pub async fn create_key(&self, key: &AccessKey) -> Result<()> {
        let create = |existing: Option<&AccessKey>| match existing {
            Some(_) => Decision::Keep(Err(Error::AccessKeyExists)),
            None => Decision::Write(Some(key.clone()), Ok(())),
        };
        self.keys.update(key.id.as_bytes(), Spread::InBackground, create).await?
    }

    pub async fn set_may_create_buckets(&self, id: &str, allowed: bool) -> Result<()> {
        let set = |key: &mut AccessKey| {
            key.may_create_buckets = allowed;
            Ok(())
        };
        self.change_key(id, Spread::of_right(allowed), set).await.map(drop)
    }

    /// Changes a key, and tells every node that can be reached. `edit` may run several times.
    pub async fn edit_key(&self, id: &str, edit: impl Fn(&mut AccessKey) -> Result<()>) -> Result<AccessKey> {
        self.change_key(id, Spread::Everywhere, edit).await
    }

    async fn change_key(
        &self,
        id: &str,
        spread: Spread,
        edit: impl Fn(&mut AccessKey) -> Result<()>,
    ) -> Result<AccessKey> {
        let change = |before: Option<&AccessKey>| {
            let Some(mut key) = before.cloned() else { return Decision::Keep(Err(Error::NoSuchAccessKey)) };
            match edit(&mut key) {
                Ok(()) => Decision::Write(Some(key.clone()), Ok(key)),
                Err(refusal) => Decision::Keep(Err(refusal)),
            }
        };
        self.keys.update(id.as_bytes(), spread, change).await?
    }

    pub async fn delete_key(&self, id: &str) -> Result<()> {
        let delete = |key: Option<&AccessKey>| match key {
            Some(_) => Decision::Write(None, Ok(())),
            None => Decision::Keep(Err(Error::NoSuchAccessKey)),
        };
        self.keys.update(id.as_bytes(), Spread::Everywhere, delete).await?
    }

    /// A key that was renewed meanwhile stays.
    pub async fn delete_key_if_expired(&self, id: &str) -> Result<bool> {
        let delete = |key: Option<&AccessKey>| match key {
            Some(key) if key.has_expired(self.env.now()) => Decision::Write(None, true),
            _ => Decision::Keep(false),
        };
        Ok(self.keys.update(id.as_bytes(), Spread::InBackground, delete).await?)
    }
}
