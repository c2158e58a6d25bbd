//! Who may do what. `permits` makes every decision, and handlers get a bucket only by way of it.
//!
//! Keys and grants come from this node's copy, which may not have a new one yet. So a refusal is final only after
//! the model has been asked to look again.

use std::sync::Arc;

use super::auth::{Claim, Protection, Received, Verifier};
use super::call::Call;
use super::error::{Code, Result, S3Error};
use super::route::Operation;
use crate::model::{self, AccessKey, Bucket, Catalog};

/// `bucket` is `None` for the operations that name no existing bucket.
pub fn permits(caller: Option<&AccessKey>, operation: Operation, bucket: Option<&Bucket>) -> bool {
    use Operation::*;
    let Some(caller) = caller else { return false };
    let rights = bucket.map(|bucket| bucket.rights(caller)).unwrap_or_default();
    match operation {
        ListBuckets => true,
        CreateBucket => caller.may_create_buckets,
        DeleteBucket => rights.owner,
        // Clients ask for these before they read or write.
        HeadBucket | GetBucketLocation | GetBucketTagging | GetBucketVersioning => rights.any(),
        ListObjects | ListObjectsV2 | ListMultipartUploads | GetObject | HeadObject | GetObjectTagging => rights.read,
        GetBucketLifecycle | GetObjectLockConfiguration => rights.any(),
        ListObjectVersions | GetObjectAttributes | GetObjectRetention | GetObjectLegalHold => rights.read,
        PutObjectTagging | DeleteObjectTagging | PutObjectRetention | PutObjectLegalHold => rights.write,
        PutBucketTagging
        | DeleteBucketTagging
        | PutBucketVersioning
        | PutBucketLifecycle
        | DeleteBucketLifecycle
        | PutObjectLockConfiguration => rights.owner,
        // A stolen key that can only write must not be able to undo a lock.
        BypassGovernanceRetention | LiftLegalHold => rights.owner,
        // A writer needs it to resume an upload.
        ListParts => rights.read || rights.write,
        PutObject
        | CopyObject
        | DeleteObject
        | DeleteObjects
        | CreateMultipartUpload
        | UploadPart
        | UploadPartCopy
        | CompleteMultipartUpload
        | AbortMultipartUpload => rights.write,
    }
}

/// Finds the key that signed a request.
pub async fn authenticate(
    catalog: &Catalog,
    verifier: &Verifier,
    request: Received<'_>,
    claim: &Claim<'_>,
) -> Result<(Arc<AccessKey>, Protection)> {
    let unknown = || Code::InvalidAccessKeyId.with("AWSAccessKeyId", claim.key_id);
    let mut key = catalog.key(claim.key_id).await?.ok_or_else(unknown)?;
    let seed = match verifier.verify(request, claim, key.secret.reveal()) {
        // The key may have been imported again, with another secret.
        Err(error) if error.code() == Code::SignatureDoesNotMatch => {
            let fresh = Box::pin(catalog.recheck_key(claim.key_id)).await?.ok_or_else(unknown)?;
            if fresh.uid == key.uid {
                return Err(error);
            }
            key = fresh;
            verifier.verify(request, claim, key.secret.reveal())?
        }
        verified => verified?,
    };
    Ok((key, seed.protection(claim)?))
}

impl Call<'_> {
    /// The request's bucket, if the caller may do what the request asks.
    pub async fn authorise(&self) -> Result<Arc<Bucket>> {
        self.authorise_as(self.operation, &self.target.bucket).await
    }

    /// For what a request does besides its own operation, such as reading the source of a copy.
    pub async fn authorise_as(&self, operation: Operation, name: &str) -> Result<Arc<Bucket>> {
        let permitted = |bucket: &Arc<Bucket>| permits(self.caller.as_deref(), operation, Some(bucket));
        let named = |error| match error {
            model::Error::NoSuchBucket => Code::NoSuchBucket.with("BucketName", name),
            other => S3Error::from(other),
        };
        let bucket = self.model.catalog.bucket_as(self.caller.as_deref(), name).await.map_err(named)?;
        if permitted(&bucket) {
            return Ok(bucket);
        }
        let bucket =
            Box::pin(self.model.catalog.recheck_bucket_as(self.caller.as_deref(), name)).await.map_err(named)?;
        Some(bucket).filter(permitted).ok_or_else(|| self.denied(operation))
    }

    /// For the operations that name no existing bucket.
    pub async fn authorise_caller(&self) -> Result<Arc<AccessKey>> {
        let permitted = |key: &Arc<AccessKey>| permits(Some(key), self.operation, None);
        let key = match self.caller.clone() {
            Some(key) if !permitted(&key) => {
                self.model.catalog.recheck_key(&key.id).await?.filter(|fresh| fresh.uid == key.uid)
            }
            known => known,
        };
        key.filter(permitted).ok_or_else(|| self.denied(self.operation))
    }

    fn denied(&self, operation: Operation) -> S3Error {
        Code::AccessDenied.because(match &self.caller {
            Some(key) => format!("Access Denied: the key {} has no right to {operation:?} here.", key.id),
            None => "Access Denied: the request is not signed.".into(),
        })
    }
}
