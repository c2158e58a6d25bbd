//! The actions that each operation needs.

use crate::api::s3::call::Call;
use crate::api::s3::route::Operation;
use crate::api::s3::{acl, retention, tags, write_conditions};
use crate::model::access::Action;

impl Operation {
    pub fn action(self) -> Action {
        use Operation::*;
        match self {
            ListBuckets => Action::ListAllMyBuckets,
            CreateBucket => Action::CreateBucket,
            DeleteBucket => Action::DeleteBucket,
            HeadBucket => Action::HeadBucket,
            ListObjects | ListObjectsV2 => Action::ListBucket,
            ListObjectVersions => Action::ListBucketVersions,
            ListMultipartUploads => Action::ListBucketMultipartUploads,
            GetBucketLocation => Action::GetBucketLocation,
            GetBucketTagging => Action::GetBucketTagging,
            PutBucketTagging | DeleteBucketTagging => Action::PutBucketTagging,
            GetBucketVersioning => Action::GetBucketVersioning,
            PutBucketVersioning => Action::PutBucketVersioning,
            GetBucketLifecycle => Action::GetLifecycleConfiguration,
            PutBucketLifecycle | DeleteBucketLifecycle => Action::PutLifecycleConfiguration,
            GetObjectLockConfiguration => Action::GetBucketObjectLockConfiguration,
            PutObjectLockConfiguration => Action::PutBucketObjectLockConfiguration,
            GetBucketAcl => Action::GetBucketAcl,
            PutBucketAcl => Action::PutBucketAcl,
            GetBucketPolicy => Action::GetBucketPolicy,
            PutBucketPolicy => Action::PutBucketPolicy,
            DeleteBucketPolicy => Action::DeleteBucketPolicy,
            GetBucketPolicyStatus => Action::GetBucketPolicyStatus,
            GetPublicAccessBlock => Action::GetBucketPublicAccessBlock,
            PutPublicAccessBlock | DeletePublicAccessBlock => Action::PutBucketPublicAccessBlock,
            GetBucketOwnershipControls => Action::GetBucketOwnershipControls,
            PutBucketOwnershipControls | DeleteBucketOwnershipControls => Action::PutBucketOwnershipControls,
            GetBucketCors => Action::GetBucketCors,
            PutBucketCors | DeleteBucketCors => Action::PutBucketCors,
            GetBucketWebsite => Action::GetBucketWebsite,
            PutBucketWebsite => Action::PutBucketWebsite,
            DeleteBucketWebsite => Action::DeleteBucketWebsite,

            GetObject | HeadObject | GetObjectAttributes => Action::GetObject,
            PutObject | PostObject | CopyObject => Action::PutObject,
            CreateMultipartUpload | UploadPart | UploadPartCopy | CompleteMultipartUpload => Action::PutObject,
            AbortMultipartUpload => Action::AbortMultipartUpload,
            ListParts => Action::ListMultipartUploadParts,
            DeleteObject | DeleteObjects => Action::DeleteObject,
            GetObjectAcl => Action::GetObjectAcl,
            PutObjectAcl => Action::PutObjectAcl,
            GetObjectTagging => Action::GetObjectTagging,
            PutObjectTagging => Action::PutObjectTagging,
            DeleteObjectTagging => Action::DeleteObjectTagging,
            GetObjectRetention => Action::GetObjectRetention,
            PutObjectRetention => Action::PutObjectRetention,
            GetObjectLegalHold => Action::GetObjectLegalHold,
            PutObjectLegalHold => Action::PutObjectLegalHold,
        }
    }
}

/// What the headers of a write need besides its own action.
pub fn implied(call: &Call<'_>) -> Vec<Action> {
    let has = |name: &str| call.headers.get(name).is_some_and(|value| !value.is_empty());
    let [mode, _, legal_hold] = retention::HEADERS;
    let mut actions = Vec::new();
    if call.operation.sets_attributes() {
        actions.extend(acl::is_shared_by(&call.headers).then_some(Action::PutNewObjectAcl));
        actions.extend(has(tags::HEADER).then_some(Action::PutNewObjectTagging));
        actions.extend(has(mode).then_some(Action::PutObjectRetention));
        actions.extend(has(legal_hold).then_some(Action::PutObjectLegalHold));
    }
    // The outcome tells what is there.
    let compares = ["if-match", write_conditions::SIZE, write_conditions::MODIFIED];
    if !call.operation.is_read() && compares.iter().any(|name| call.headers.contains_key(*name)) {
        actions.push(Action::GetObject);
    }
    actions
}
