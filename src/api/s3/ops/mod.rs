//! The operations. Each authorises, parses, calls the model and renders.

mod bucket;
mod copy;
mod delete;
mod get;
mod lifecycle;
mod list;
mod lock;
mod multipart;
mod object_attributes;
mod post;
mod put;
mod sharing;
mod tagging;
mod versioning;
mod versions;

use axum::response::Response;

use super::call::Call;
use super::error::{Code, Result};
use super::payload::Unread;
use super::route::Operation;
pub use get::object as get_object;
pub use post::object as post_object;
use sharing::{acl, cors, policy, remove, website};

/// All but the commonest operations are boxed, so that those do not pay for the size of the others' futures.
pub async fn dispatch(call: &Call<'_>, body: Unread) -> Result<Response> {
    use Operation::*;
    match call.operation {
        GetObject | HeadObject => get::object(call).await,
        GetObjectTagging => Box::pin(tagging::get_of_object(call)).await,
        PutObject => Box::pin(put::object(call, body)).await,
        CopyObject => Box::pin(copy::object(call)).await,
        DeleteObject => Box::pin(delete::object(call)).await,
        DeleteObjects => Box::pin(delete::objects(call, body)).await,
        ListObjects => Box::pin(list::objects_v1(call)).await,
        ListObjectsV2 => Box::pin(list::objects_v2(call)).await,
        ListMultipartUploads => Box::pin(list::uploads(call)).await,
        CreateMultipartUpload => Box::pin(multipart::create(call)).await,
        UploadPart => Box::pin(put::part(call, body)).await,
        UploadPartCopy => Box::pin(copy::part(call)).await,
        CompleteMultipartUpload => Box::pin(multipart::complete(call, body)).await,
        AbortMultipartUpload => Box::pin(multipart::abort(call)).await,
        ListParts => Box::pin(list::parts(call)).await,
        ListBuckets => Box::pin(bucket::list(call)).await,
        CreateBucket => Box::pin(bucket::create(call, body)).await,
        DeleteBucket => Box::pin(bucket::delete(call)).await,
        HeadBucket => Box::pin(bucket::head(call)).await,
        GetBucketLocation => Box::pin(bucket::location(call)).await,
        GetBucketTagging => Box::pin(tagging::get_of_bucket(call)).await,
        GetBucketVersioning => Box::pin(versioning::get(call)).await,
        PutBucketVersioning => Box::pin(versioning::put(call, body)).await,
        ListObjectVersions => Box::pin(list::versions(call)).await,
        PutBucketTagging => Box::pin(tagging::put_on_bucket(call, body)).await,
        DeleteBucketTagging => Box::pin(tagging::delete_from_bucket(call)).await,
        PutObjectTagging => Box::pin(tagging::put_on_object(call, body)).await,
        DeleteObjectTagging => Box::pin(tagging::delete_from_object(call)).await,
        GetObjectAttributes => Box::pin(object_attributes::get(call)).await,
        GetBucketLifecycle => Box::pin(lifecycle::get(call)).await,
        PutBucketLifecycle => Box::pin(lifecycle::put(call, body)).await,
        DeleteBucketLifecycle => Box::pin(lifecycle::delete(call)).await,
        GetObjectLockConfiguration => Box::pin(lock::get_configuration(call)).await,
        PutObjectLockConfiguration => Box::pin(lock::put_configuration(call, body)).await,
        GetObjectRetention => Box::pin(lock::get_retention(call)).await,
        PutObjectRetention => Box::pin(lock::put_retention(call, body)).await,
        GetObjectLegalHold => Box::pin(lock::get_legal_hold(call)).await,
        PutObjectLegalHold => Box::pin(lock::put_legal_hold(call, body)).await,
        GetBucketAcl => Box::pin(acl::get_of_bucket(call)).await,
        PutBucketAcl => Box::pin(acl::put_on_bucket(call, body)).await,
        GetObjectAcl => Box::pin(acl::get_of_object(call)).await,
        PutObjectAcl => Box::pin(acl::put_on_object(call, body)).await,
        GetBucketOwnershipControls => Box::pin(acl::get_ownership(call)).await,
        PutBucketOwnershipControls => Box::pin(acl::put_ownership(call, body)).await,
        DeleteBucketOwnershipControls => Box::pin(remove(call, |sharing| sharing.ownership = None)).await,
        GetBucketPolicy => Box::pin(policy::get(call)).await,
        PutBucketPolicy => Box::pin(policy::put(call, body)).await,
        DeleteBucketPolicy => Box::pin(remove(call, |sharing| sharing.policy = None)).await,
        GetBucketPolicyStatus => Box::pin(policy::status(call)).await,
        GetPublicAccessBlock => Box::pin(policy::get_block(call)).await,
        PutPublicAccessBlock => Box::pin(policy::put_block(call, body)).await,
        DeletePublicAccessBlock => Box::pin(remove(call, |sharing| sharing.block = None)).await,
        GetBucketCors => Box::pin(cors::get(call)).await,
        PutBucketCors => Box::pin(cors::put(call, body)).await,
        DeleteBucketCors => Box::pin(remove(call, |sharing| sharing.cors.clear())).await,
        GetBucketWebsite => Box::pin(website::get(call)).await,
        PutBucketWebsite => Box::pin(website::put(call, body)).await,
        DeleteBucketWebsite => Box::pin(remove(call, |sharing| sharing.website = None)).await,
        // Its form must be read before its sender is known, so it goes to `post_object`.
        PostObject => Err(Code::MethodNotAllowed.into()),
    }
}
