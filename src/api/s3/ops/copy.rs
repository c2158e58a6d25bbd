//! CopyObject and UploadPartCopy.

use std::ops::Range;

use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};

use super::existing;
use super::multipart::{open_upload, part_number};
use crate::api::s3::call::Call;
use crate::api::s3::checksums::{self, Digester};
use crate::api::s3::conditions::{self, Validators};
use crate::api::s3::error::{Code, Result, S3Error};
use crate::api::s3::route::Operation;
use crate::api::s3::target::Target;
use crate::api::s3::xml::Xml;
use crate::api::s3::{headers, keep_alive, range, unsupported};
use crate::model::{Condition, Model, Object};

struct Source {
    object: Object,
    is_destination: bool,
}

/// The object to copy from, if the caller may read it and its conditions hold.
async fn source(call: &Call<'_>) -> Result<Source> {
    let (target, query) = Target::copy_source(headers::text(&call.headers, headers::COPY_SOURCE)?.unwrap_or_default())?;
    let bucket = call.authorise_as(Operation::GetObject, &target.bucket).await?;
    unsupported::refuse_version(query.get("versionId"))?;
    let object = existing(call.model, &bucket, &target.key).await?;
    let validators = Validators { etag: &object.etag.to_string(), modified: object.modified };
    conditions::ON_COPY_SOURCE.judge(&call.headers, validators)?;
    Ok(Source { object, is_destination: target == call.target })
}

/// Reads a range through `digester`, for a copy whose digests the source does not have.
async fn reread(
    model: &Model,
    source: &Object,
    range: Range<u64>,
    digester: &mut Digester,
) -> Result<impl Stream<Item = Result<Bytes>> + Unpin> {
    Ok(model.read_object(source, range).await?.inspect_ok(|bytes| digester.update(bytes)).map_err(S3Error::from))
}

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let replaces = headers::parsed(&call.headers, "x-amz-metadata-directive", |directive| match directive {
        "COPY" => Some(false),
        "REPLACE" => Some(true),
        _ => None,
    })?;
    let replacement = (replaces == Some(true)).then(|| headers::to_store(&call.headers)).transpose()?;
    let algorithm = checksums::named_by(&call.headers, checksums::ALGORITHM)?;
    if call.headers.contains_key("x-amz-copy-source-range") {
        return Err(Code::InvalidRequest.because("Only UploadPartCopy can copy a range."));
    }
    let Source { object: source, is_destination } = source(call).await?;
    if is_destination
        && replacement.is_none()
        && algorithm.is_none()
        && !call.headers.contains_key("x-amz-storage-class")
    {
        return Err(Code::InvalidRequest.because("A copy of an object to itself must change its metadata or checksum."));
    }
    let stored = replacement.unwrap_or_else(|| source.attributes.headers.clone());
    let new_algorithm = algorithm.filter(|&asked| source.checksum.as_ref().is_none_or(|kept| kept.algorithm != asked));

    let (model, key) = (call.model.clone(), call.target.key.to_string());
    keep_alive::respond(call.id, async move {
        let copy = if new_algorithm.is_some() {
            let mut digester = Digester::new(new_algorithm);
            let mut data = reread(&model, &source, 0..source.size, &mut digester).await?;
            let staged = model.stage_object(&bucket, &key, &mut data, Some(source.size)).await?;
            drop(data);
            staged.commit(digester.finish(), stored.into(), &Condition::Always).await?
        } else {
            model.copy_object(&source, &bucket, &key, stored.into(), &Condition::Always).await?
        };
        let mut xml = Xml::new("CopyObjectResult");
        xml.value("LastModified", copy.modified).value("ETag", copy.etag);
        checksums::to_object_xml(copy.checksum.as_ref(), &mut xml);
        Ok(xml)
    })
    .await
}

pub async fn part(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let number = part_number(call)?;
    let source = source(call).await?.object;
    let range = match headers::text(&call.headers, "x-amz-copy-source-range")? {
        Some(header) => range::copy_range(header, source.size)?,
        None => 0..source.size,
    };
    let upload = open_upload(call, &bucket).await?;

    let model = call.model.clone();
    keep_alive::respond(call.id, async move {
        let mut digester = Digester::new(upload.upload.checksum.map(|(algorithm, _)| algorithm));
        let length = range.end - range.start;
        let mut data = reread(&model, &source, range, &mut digester).await?;
        let staged = model.stage_part(&upload, number, &mut data, Some(length)).await?;
        drop(data);
        let part = staged.commit(digester.finish()).await?;
        let mut xml = Xml::new("CopyPartResult");
        xml.value("LastModified", part.modified).value("ETag", part.etag);
        checksums::to_part_xml(part.checksum.as_ref(), &mut xml);
        Ok(xml)
    })
    .await
}
