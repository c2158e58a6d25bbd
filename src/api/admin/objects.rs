//! Operations on objects, for an operator who has no access key at hand.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Error, Operation, Result, Timestamp};
use crate::api::s3::presign::{self, Link};
use crate::model::{Bucket, Condition, ListQuery, Listed, MAX_KEY_BYTES, Object};

/// As in S3.
const LARGEST_PAGE: usize = 1000;

/// One object of one bucket.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ObjectName {
    pub bucket: String,
    pub key: String,
}

impl ObjectName {
    pub(super) async fn find_bucket(&self, admin: &Admin) -> Result<Arc<Bucket>> {
        if !(1..=MAX_KEY_BYTES).contains(&self.key.len()) {
            return Err(Error::Invalid(format!("an object's key must have 1 to {MAX_KEY_BYTES} bytes")));
        }
        admin.find_bucket(&self.bucket).await
    }

    pub(super) async fn find(&self, admin: &Admin) -> Result<(Arc<Bucket>, Object)> {
        let bucket = self.find_bucket(admin).await?;
        let missing = || Error::NotFound(format!("the bucket {} has no object {:?}", self.bucket, self.key));
        let object = admin.core.model.get_object(&bucket, &self.key).await?.ok_or_else(missing)?;
        Ok((bucket, object))
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ObjectInfo {
    pub key: String,
    pub size: u64,
    pub modified: Timestamp,
}

/// Lists one folder of a bucket, a page at a time.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListObjects {
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
    /// The `next` of the page before.
    pub after: Option<String>,
    /// At most 1000, which is the default.
    pub limit: Option<usize>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct ObjectPage {
    /// The starts of keys that go on past a further `/`.
    pub folders: Vec<String>,
    pub objects: Vec<ObjectInfo>,
    /// Set if there is another page.
    pub next: Option<String>,
}

impl Operation for ListObjects {
    const NAME: &'static str = "ListObjects";
    type Reply = ObjectPage;

    async fn run(self, admin: &Admin) -> Result<ObjectPage> {
        let bucket = admin.find_bucket(&self.bucket).await?;
        let (after, limit) = (self.after.unwrap_or_default(), self.limit.unwrap_or(usize::MAX).clamp(1, LARGEST_PAGE));
        let query = ListQuery { prefix: &self.prefix, delimiter: "/", after: &after, limit };
        let listing = admin.core.model.list_objects(&bucket, query).await?;
        let next = listing.entries.last().filter(|_| listing.truncated).map(|last| last.name().into());
        let mut page = ObjectPage { next, ..ObjectPage::default() };
        for entry in listing.entries {
            match entry {
                Listed::CommonPrefix(folder) => page.folders.push(folder),
                Listed::Key(key, object) => {
                    page.objects.push(ObjectInfo { key, size: object.size, modified: object.modified.into() });
                }
            }
        }
        Ok(page)
    }
}

/// Deletes an object. In a bucket with versioning, its versions stay behind a delete marker.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DeleteObject {
    #[serde(flatten)]
    pub object: ObjectName,
}

impl Operation for DeleteObject {
    const NAME: &'static str = "DeleteObject";
    type Reply = ObjectName;

    async fn run(self, admin: &Admin) -> Result<ObjectName> {
        let bucket = self.object.find_bucket(admin).await?;
        admin.core.model.delete_object(&bucket, &self.object.key, &Condition::Always).await?;
        Ok(self.object)
    }
}

/// Makes a presigned S3 link to an object. It works until it expires, or its access key loses the right to read.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ShareObject {
    #[serde(flatten)]
    pub object: ObjectName,
    /// The id or name of the access key that signs the link.
    pub access_key: String,
    /// At most 604800, which is a week.
    pub expires_in_seconds: u64,
    /// Where the link's holder reaches S3, such as `https://s3.example.com`. By default, this node's own address.
    pub endpoint: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SharedLink {
    pub url: String,
    pub expires: Timestamp,
}

impl Operation for ShareObject {
    const NAME: &'static str = "ShareObject";
    type Reply = SharedLink;

    async fn run(self, admin: &Admin) -> Result<SharedLink> {
        let Some(endpoint) = self.endpoint.as_ref().or(admin.s3.endpoint.as_ref()) else {
            return Err(Error::Invalid("this node serves no S3, so give the endpoint of one that does".into()));
        };
        let ((bucket, object), signer) = (self.object.find(admin).await?, admin.find_key(&self.access_key).await?);
        if object.attributes.encryption.is_some() {
            return Err(Error::Conflict(
                "the object is encrypted with its owner's key, which no link can carry".into(),
            ));
        }
        if !bucket.rights(&signer).read || signer.has_expired(admin.env.now()) {
            return Err(Error::Conflict(format!("the key {} may not read the bucket {}", signer.id, bucket.name)));
        }
        let (now, lifetime) = (admin.env.now(), Duration::from_secs(self.expires_in_seconds));
        let ObjectName { bucket, key } = &self.object;
        let link = Link { endpoint, region: &admin.s3.region, bucket, key, lifetime };
        let url = presign::url(&link, &signer, now).map_err(|why| Error::Invalid(why.into()))?;
        Ok(SharedLink { url, expires: (now + lifetime).into() })
    }
}
