//! The operations. Each authorises, parses, calls the model and renders.

mod bucket;
mod copy;
mod delete;
mod get;
mod list;
mod multipart;
mod put;

use axum::response::Response;

use super::call::Call;
use super::error::{Code, Result};
use super::payload::Unread;
use super::route::Operation;
use super::xml::Xml;
use crate::model::{Bucket, Model, Object};

/// All but the commonest operations are boxed, so that those do not pay for the size of the others' futures.
pub async fn dispatch(call: &Call<'_>, body: Unread) -> Result<Response> {
    use Operation::*;
    match call.operation {
        GetObject | HeadObject => get::object(call).await,
        GetObjectTagging => Box::pin(get::tagging(call)).await,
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
        GetBucketTagging => Box::pin(bucket::tagging(call)).await,
        GetBucketVersioning => Box::pin(bucket::versioning(call)).await,
    }
}

async fn existing(model: &Model, bucket: &Bucket, key: &str) -> Result<Object> {
    model.get_object(bucket, key).await?.ok_or_else(|| Code::NoSuchKey.with("Key", key))
}

/// There are no accounts, so every key is shown as the owner of what it can see.
fn write_owner(call: &Call<'_>, xml: &mut Xml) {
    if let Some(caller) = &call.caller {
        xml.element("Owner", |xml| _ = xml.text("ID", &caller.id).text("DisplayName", &caller.name));
    }
}

fn no_tags() -> Response {
    let mut xml = Xml::new("Tagging");
    xml.text("TagSet", "");
    xml.into_response()
}
