//! PutObject and UploadPart.

use axum::response::Response;
use http::StatusCode;
use http::header::ETAG;

use super::multipart::{open_upload, part_number};
use crate::api::s3::call::Call;
use crate::api::s3::error::Result;
use crate::api::s3::payload::Unread;
use crate::api::s3::{checksums, headers};
use crate::model::Condition;

pub async fn object(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let stored = headers::to_store(&call.headers)?;
    let mut payload = body.data(call, None).await?;

    let length = payload.length();
    let staged = call.model.stage_object(&bucket, &call.target.key, &mut payload, length).await?;
    let object = staged.commit(payload.into_digests()?, stored.into(), &Condition::Always).await?;

    let mut response = headers::empty(StatusCode::OK);
    headers::set(response.headers_mut(), ETAG, object.etag);
    checksums::to_object_headers(object.checksum.as_ref(), response.headers_mut());
    Ok(response)
}

pub async fn part(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let number = part_number(call)?;
    let upload = open_upload(call, &bucket).await?;
    let mut payload = body.data(call, upload.upload.checksum.map(|(algorithm, _)| algorithm)).await?;

    let length = payload.length();
    let staged = call.model.stage_part(&upload, number, &mut payload, length).await?;
    let part = staged.commit(payload.into_digests()?).await?;

    let mut response = headers::empty(StatusCode::OK);
    headers::set(response.headers_mut(), ETAG, part.etag);
    checksums::to_part_headers(part.checksum.as_ref(), response.headers_mut());
    Ok(response)
}
