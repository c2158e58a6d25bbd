//! The operations by which an owner says who else may use a bucket. Each change reaches every node before its answer.

pub mod acl;
pub mod cors;
pub mod policy;
pub mod website;

use axum::response::Response;
use http::StatusCode;

use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::headers;
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::Element;
use crate::model::access::Sharing;
use crate::model::{self, Bucket};

/// AWS's limit for CORS. Every node keeps these settings in memory.
const MAX_DOCUMENT_BYTES: usize = 64 << 10;

async fn read_document(call: &Call<'_>, body: Unread, root: &str) -> Result<Element> {
    let document = body.document(call).await?;
    if document.len() > MAX_DOCUMENT_BYTES {
        return Err(Code::MaxMessageLengthExceeded.with("MaxMessageLengthBytes", MAX_DOCUMENT_BYTES));
    }
    Element::parse(&document, root)
}

async fn change(
    call: &Call<'_>,
    bucket: &Bucket,
    status: StatusCode,
    edit: impl Fn(&mut Sharing) -> model::Result<()>,
) -> Result<Response> {
    call.model.catalog.configure(bucket.id, |bucket| edit(&mut bucket.sharing)).await?;
    Ok(headers::empty(status))
}

/// For a change that no other setting can conflict with.
pub async fn set(
    call: &Call<'_>,
    bucket: &Bucket,
    status: StatusCode,
    edit: impl Fn(&mut Sharing),
) -> Result<Response> {
    let edit = |sharing: &mut Sharing| {
        edit(sharing);
        Ok(())
    };
    change(call, bucket, status, edit).await
}

pub async fn remove(call: &Call<'_>, edit: fn(&mut Sharing)) -> Result<Response> {
    set(call, &*call.authorise().await?, StatusCode::NO_CONTENT, edit).await
}
