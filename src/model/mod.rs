//! Buckets, keys, objects and uploads: S3's rules without HTTP.

pub mod access;
pub mod body;
mod bucket;
mod catalog;
mod checksum;
mod commit;
mod compound_key;
mod condition;
mod cors;
mod digests;
mod encryption;
mod error;
mod expiry;
mod key;
mod leftovers;
pub mod lifecycle;
mod list_versions;
mod listing;
mod lock;
mod multipart;
mod object;
mod objects;
mod ownership;
mod part_checksums;
mod upload;
mod usage;
mod version;
mod versioning;
mod website;

use std::sync::Arc;
use std::time::Duration;

use crate::block::Blocks;
use crate::env::{Env, Time};
use crate::store::KeyRange;
use crate::table::{Quorums, Rigor, Rules, Table};
pub use body::{BodyStream, MAX_UPLOAD_BYTES};
pub use bucket::{Bucket, BucketId, Rights, Versioning, check_bucket_name, deleted_buckets};
pub use catalog::Catalog;
pub use checksum::{Algorithm, Checksum, ChecksumType};
pub use condition::Condition;
pub use cors::CorsRule;
pub use digests::{Digester, Digests};
pub use encryption::{Cipher, Encryption};
pub use error::{Error, Result};
pub use expiry::ExpiryCursor;
pub use key::{AccessKey, KeyUid};
pub use list_versions::VersionEntry;
pub use listing::{ListQuery, Listed, Listing};
pub use lock::{BucketLock, Governance, LockMode, Period, Protection, Retention};
pub use multipart::{Expected, MAX_PARTS, OpenUpload, PartChoice};
pub use object::{Attributes, ETag, Headers, ListedObject, MAX_KEY_BYTES, Object, Tags};
pub use objects::Deleted;
pub use ownership::Ownership;
pub use upload::{Part, Upload, UploadId, ended_uploads, part_audits};
pub use usage::{Quotas, Usage};
pub use version::{VersionId, version_chores};
pub use website::{NewKey, Pages, Redirect, RoutingRule, Website};

#[derive(Clone, Debug)]
pub struct Settings {
    pub block_bytes: usize,
    /// An object up to this size stays in its row.
    pub inline_bytes: usize,
    /// A longer list of blocks is stored in pieces of this many.
    pub piece_blocks: usize,
    pub min_part_bytes: u64,
    /// After this long a body may no longer be committed, since its references may be taken for orphans.
    pub longest_upload: Duration,
    pub lifecycle_day: Duration,
}

pub struct Model {
    pub catalog: Catalog,
    pub bodies: Arc<body::Bodies>,
    env: Env,
    settings: Settings,
    objects: Table<object::Objects>,
    quorums: Arc<Quorums>,
    versions: Table<version::Versions>,
    marks: Table<version::Marks>,
    uploads: Table<upload::Uploads>,
    parts: Table<upload::Parts>,
    recent_usage: usage::RecentUsage,
}

impl Model {
    pub fn schemas() -> [Rules; 9] {
        [
            Rules::of::<key::Keys>(),
            Rules::of::<bucket::BucketNames>(),
            Rules::of::<bucket::Buckets>(),
            Rules::conditional::<_, object::Objects>(),
            Rules::conditional::<_, version::Versions>(),
            Rules::of::<version::Marks>(),
            Rules::of::<upload::Uploads>(),
            Rules::of::<upload::Parts>(),
            Rules::of::<body::Pieces>(),
        ]
    }

    pub fn new(quorums: &Arc<Quorums>, blocks: Arc<Blocks>, settings: Settings) -> crate::fault::Result<Self> {
        usage::serve(quorums);
        Ok(Self {
            catalog: Catalog::new(quorums)?,
            bodies: body::Bodies::new(quorums, blocks, settings.clone())?,
            env: quorums.env().clone(),
            settings,
            objects: Table::new(quorums)?,
            quorums: quorums.clone(),
            versions: Table::new(quorums)?,
            marks: Table::new(quorums)?,
            uploads: Table::new(quorums)?,
            parts: Table::new(quorums)?,
            recent_usage: Default::default(),
        })
    }

    pub fn now(&self) -> Time {
        self.env.now()
    }

    /// Refuses a bucket with objects or versions. Its unfinished uploads are removed in the background.
    pub async fn delete_bucket(&self, bucket: &Bucket) -> Result<()> {
        let all = || KeyRange::prefix(&bucket.id.0);
        let is_empty = || async {
            Ok(!self.objects.list(all(), None, 0, Rigor::Strict).await?.truncated
                && !self.versions.list(all(), None, 0, Rigor::Strict).await?.truncated)
        };
        if !is_empty().await? {
            return Err(Error::BucketNotEmpty);
        }
        self.catalog.delete_bucket(bucket.id, is_empty()).await
    }
}
