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
mod put;
mod tagging;
mod versions;

use axum::response::Response;

use super::call::Call;
use super::error::{Code, Result};
use super::payload::Unread;
use super::route::Operation;
use super::xml::Xml;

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
        ListParts => Box::pin(multipart::list_parts(call)).await,
        ListBuckets => Box::pin(bucket::list(call)).await,
        CreateBucket => Box::pin(bucket::create(call, body)).await,
        DeleteBucket => Box::pin(bucket::delete(call)).await,
        HeadBucket => Box::pin(bucket::head(call)).await,
        GetBucketLocation => Box::pin(bucket::location(call)).await,
        GetBucketTagging => Box::pin(tagging::get_of_bucket(call)).await,
        GetBucketVersioning => Box::pin(versions::get(call)).await,
        PutBucketVersioning => Box::pin(versions::put(call, body)).await,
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
        BypassGovernanceRetention | LiftLegalHold => Err(Code::MethodNotAllowed.into()),
    }
}

/// There are no accounts, so every key is shown as the owner of what it can see.
fn write_owner(call: &Call<'_>, xml: &mut Xml) {
    if let Some(caller) = &call.caller {
        xml.element("Owner", |xml| _ = xml.text("ID", &caller.id).text("DisplayName", &caller.name));
    }
}
