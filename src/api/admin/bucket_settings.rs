//! Operations on a bucket's names and quotas.

use std::convert::identity;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, BucketInfo, Change, Error, Operation, Result};
use crate::model::{self, Bucket};

/// Gives a bucket another name: for everyone, or with `key` for that key alone.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AliasBucket {
    pub bucket: String,
    pub alias: String,
    pub key: Option<String>,
}

impl Operation for AliasBucket {
    const NAME: &'static str = "AliasBucket";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        let (bucket, catalog) = (admin.find_bucket(&self.bucket).await?, admin.catalog());
        let added = match &self.key {
            Some(key) => catalog.add_key_alias(&admin.find_key(key).await?, bucket.id, &self.alias).await.map(drop),
            None => catalog.add_alias(&bucket, &self.alias).await.map(drop),
        };
        added.map_err(|error| match error {
            model::Error::BucketExists { .. } => Error::Conflict(format!("{:?} names another bucket", self.alias)),
            other => other.into(),
        })?;
        admin.describe_bucket(&*catalog.fresh_bucket_by_id(bucket.id).await?).await
    }
}

/// Removes one of a bucket's names.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct UnaliasBucket {
    pub alias: String,
    pub key: Option<String>,
}

impl Operation for UnaliasBucket {
    const NAME: &'static str = "UnaliasBucket";
    /// `None` if a key's alias had outlived its bucket.
    type Reply = Option<BucketInfo>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let (Self { alias, key }, catalog) = (self, admin.catalog());
        let id = match key {
            None => catalog.remove_alias(admin.find_named_bucket(&alias).await?.id, &alias).await?.id,
            Some(key) => {
                let key = admin.find_key(&key).await?;
                let unknown = || Error::NotFound(format!("key {} has no alias {alias:?}", key.id));
                let id = *key.aliases.get(&alias).ok_or_else(unknown)?;
                catalog.remove_key_alias(&key, &alias).await.map(|_| id)?
            }
        };
        match catalog.fresh_bucket_by_id(id).await {
            Err(model::Error::NoSuchBucket) => Ok(None),
            bucket => admin.describe_bucket(&*bucket?).await.map(Some),
        }
    }
}

/// Limits what a bucket may hold.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SetQuotas {
    pub bucket: String,
    #[serde(default)]
    pub max_objects: Change<u64>,
    #[serde(default)]
    pub max_bytes: Change<u64>,
}

impl Operation for SetQuotas {
    const NAME: &'static str = "SetQuotas";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        let set = |bucket: &mut Bucket| {
            self.max_objects.apply(&mut bucket.quotas.max_objects, identity);
            self.max_bytes.apply(&mut bucket.quotas.max_bytes, identity);
            Ok(())
        };
        let bucket = admin.catalog().configure(admin.find_bucket(&self.bucket).await?.id, set).await?;
        admin.describe_bucket(&bucket).await
    }
}
