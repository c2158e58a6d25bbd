//! Finds or changes the version that a request names.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;

use crate::api::s3::access::Wish;
use crate::api::s3::attributes::{self, DELETE_MARKER, VERSION_ID};
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::headers;
use crate::api::s3::target::requested_version;
use crate::model::{Attributes, Bucket, Governance, Object, VersionId};

/// What a read of the given version, or the current one, found. A delete marker is an error.
pub fn found(object: Option<Object>, key: &str, id: Option<VersionId>) -> Result<Object> {
    let marker = match (object, id) {
        (Some(object), _) if !object.is_delete_marker => return Ok(object),
        (Some(marker), _) => marker,
        (None, Some(id)) => return Err(Code::NoSuchVersion.with("Key", key).with("VersionId", id)),
        (None, None) => return Err(Code::NoSuchKey.with("Key", key)),
    };
    let error = match id {
        None => Code::NoSuchKey.with("Key", key),
        Some(_) => Code::MethodNotAllowed
            .with("ResourceType", "DeleteMarker")
            .header("allow", "DELETE")
            .header("last-modified", &attributes::http_date(marker.modified).to_string()),
    };
    Err(error.header(DELETE_MARKER, "true").header(VERSION_ID, &marker.version_id().to_string()))
}

/// The version that the request names, if the caller may do to it what the request asks.
pub async fn existing(call: &Call<'_>) -> Result<(Arc<Bucket>, Object)> {
    let (bucket, object) = call.authorise_read().await?;
    Ok((bucket, found(object, &call.target.key, requested_version(&call.query)?)?))
}

/// Changes a version if the caller may, and answers with its id.
pub async fn edit(
    call: &Call<'_>,
    bucket: &Arc<Bucket>,
    wish: Wish<'_>,
    governance: Governance,
    status: StatusCode,
    change: impl Fn(&mut Attributes) + Sync,
) -> Result<Response> {
    let object = call.edit_object(bucket, wish, governance, change).await?;
    let mut response = headers::empty(status);
    attributes::set_version(response.headers_mut(), attributes::shown_version(bucket, &object));
    Ok(response)
}
