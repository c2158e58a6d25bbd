//! Operations on buckets and their grants.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Error, Operation, Result, Timestamp, WebsiteInfo};
use crate::model::{self, AccessKey, Bucket, BucketId, Quotas, Rights, Usage};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct BucketInfo {
    pub id: BucketId,
    pub name: String,
    pub created: Timestamp,
    pub keys: Vec<KeyGrant>,
    /// Its other global names.
    pub aliases: Vec<String>,
    pub key_aliases: Vec<KeyAlias>,
    pub quotas: Quotas,
    pub website: Option<WebsiteInfo>,
    /// Whether its policy or its own ACL lets strangers in.
    pub is_public: bool,
    /// `None` in a list of buckets, and while some partition has no replica up.
    pub usage: Option<Usage>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyAlias {
    pub key: String,
    pub alias: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyGrant {
    pub id: String,
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
}

impl BucketInfo {
    fn new(bucket: &Bucket, keys: &[AccessKey]) -> Self {
        let granted = keys.iter().filter(|key| bucket.rights(key).any());
        let grants =
            granted.map(|key| KeyGrant { id: key.id.clone(), name: key.name.clone(), rights: bucket.rights(key) });
        let key_aliases = keys.iter().flat_map(|key| {
            let ours = key.aliases.iter().filter(|(_, id)| **id == bucket.id);
            ours.map(|(alias, _)| KeyAlias { key: key.id.clone(), alias: alias.clone() })
        });
        Self {
            id: bucket.id,
            name: bucket.name.clone(),
            created: bucket.created.into(),
            keys: grants.collect(),
            aliases: bucket.aliases.iter().cloned().collect(),
            key_aliases: key_aliases.collect(),
            quotas: bucket.quotas,
            website: bucket.sharing.website.as_ref().map(WebsiteInfo::from),
            is_public: bucket.sharing.is_public(),
            usage: None,
        }
    }
}

impl Admin {
    pub(super) async fn describe_bucket(&self, bucket: &Bucket) -> Result<BucketInfo> {
        let info = BucketInfo::new(bucket, &self.catalog().keys().await?);
        Ok(BucketInfo { usage: self.core.model.usage(bucket.id).await.ok(), ..info })
    }

    /// By a global name, else by id.
    pub(super) async fn find_bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        match (self.find_named_bucket(name).await, name.parse()) {
            (Err(Error::NotFound(_)), Ok(id)) => Ok(self.catalog().fresh_bucket_by_id(id).await?),
            (found, _) => found,
        }
    }

    pub(super) async fn find_named_bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        self.catalog().fresh_bucket(name).await.map_err(|error| match error {
            model::Error::NoSuchBucket => {
                Error::NotFound(format!("no bucket is called {name:?}; `carport bucket list` shows them"))
            }
            other => other.into(),
        })
    }
}

/// Lists the buckets, each with the keys that may use it.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListBuckets;

impl Operation for ListBuckets {
    const NAME: &'static str = "ListBuckets";
    type Reply = Vec<BucketInfo>;

    async fn run(self, admin: &Admin) -> Result<Self::Reply> {
        let keys = admin.catalog().keys().await?;
        Ok(admin.catalog().buckets().await?.iter().map(|bucket| BucketInfo::new(bucket, &keys)).collect())
    }
}

/// Describes a bucket.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetBucket {
    pub name: String,
}

impl Operation for GetBucket {
    const NAME: &'static str = "GetBucket";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        admin.describe_bucket(&*admin.find_bucket(&self.name).await?).await
    }
}

/// Creates a bucket, which no key may use yet.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CreateBucket {
    pub name: String,
}

impl Operation for CreateBucket {
    const NAME: &'static str = "CreateBucket";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        Ok(BucketInfo::new(&admin.catalog().create_bucket(&self.name, None).await?, &[]))
    }
}

/// Deletes a bucket, if it is empty.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DeleteBucket {
    pub name: String,
}

impl Operation for DeleteBucket {
    const NAME: &'static str = "DeleteBucket";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        let bucket = admin.find_bucket(&self.name).await?;
        admin.core.model.delete_bucket(&bucket).await?;
        Ok(BucketInfo::new(&bucket, &[]))
    }
}

/// Allows or denies each right that is set in `rights`, and leaves the others as they are.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ChangeGrant {
    pub bucket: String,
    pub key: String,
    pub allow: bool,
    pub rights: Rights,
}

impl Operation for ChangeGrant {
    const NAME: &'static str = "ChangeGrant";
    type Reply = BucketInfo;

    async fn run(self, admin: &Admin) -> Result<BucketInfo> {
        let (bucket, key) = (admin.find_bucket(&self.bucket).await?, admin.find_key(&self.key).await?);
        admin.catalog().set_rights(bucket.id, &key, self.rights, self.allow).await?;
        GetBucket { name: self.bucket }.run(admin).await
    }
}
