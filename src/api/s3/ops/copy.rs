//! CopyObject and UploadPartCopy.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::HeaderMap;

use super::multipart::{open_upload, part_number};
use super::put::{Data, NewObject, store_part};
use super::versions::found;
use crate::api::s3::access::Wish;
use crate::api::s3::call::Call;
use crate::api::s3::checksums;
use crate::api::s3::conditions::{self, Validators};
use crate::api::s3::error::{Code, Result, S3Error, failed_write};
use crate::api::s3::target::{Target, requested_version};
use crate::api::s3::xml::Xml;
use crate::api::s3::{attributes, headers, keep_alive, range, sse};
use crate::api::server::STREAM_BYTES;
use crate::model::access::Action;
use crate::model::{Algorithm, BodyStream, Bucket, Cipher, Digester, Digests, Model, Object, VersionId};

struct Source {
    object: Object,
    cipher: Option<Cipher>,
    version: Option<VersionId>,
    /// Whether the request names the destination itself, and no version of it.
    is_destination: bool,
    /// Why the caller may not read its tags.
    tags_refusal: Option<S3Error>,
}

/// The object to copy from, if the caller may read it and its conditions hold.
async fn source(call: &Call<'_>, destination: &Bucket) -> Result<Source> {
    let (target, query) = Target::copy_source(headers::text(&call.headers, headers::COPY_SOURCE)?.unwrap_or_default())?;
    let asked = requested_version(&query)?;
    let (bucket, object) = call.authorise_source(&target.bucket, &target.key, asked).await?;
    let object = found(object, &target.key, asked).map_err(|error| match error.code() {
        Code::MethodNotAllowed => Code::InvalidRequest.because("The source of a copy cannot be a delete marker."),
        _ => error,
    })?;
    let cipher = sse::COPY_SOURCE.unlock(&call.headers, object.attributes.encryption)?;
    let validators = Validators { etag: &object.etag.to_string(), modified: object.modified };
    conditions::ON_COPY_SOURCE.judge(&call.headers, validators)?;
    let is_destination = asked.is_none() && bucket.id == destination.id && target.key == call.target.key;
    let tags_allowed =
        call.check_on(&bucket, Wish::new(Action::GetObjectTagging, &target.key, asked), &object.attributes);
    Ok(Source {
        tags_refusal: tags_allowed.err(),
        version: attributes::shown_version(&bucket, &object),
        object,
        cipher,
        is_destination,
    })
}

impl Source {
    /// The headers that are known before the copy is made.
    fn headers(&self, call: &Call<'_>) -> HeaderMap {
        let mut known = HeaderMap::new();
        if let Some(version) = self.version {
            headers::set(&mut known, "x-amz-copy-source-version-id", version);
        }
        sse::confirm(&call.headers, &mut known);
        known
    }

    async fn reread(&self, model: &Model, range: Range<u64>, algorithm: Option<Algorithm>) -> Result<Reread> {
        let length = range.end - range.start;
        let stream = model.read_with(&self.object, self.cipher.as_ref(), range).await?;
        Ok(Reread { stream, length, digester: Digester::new(algorithm) })
    }
}

/// The data of a copy that cannot share its source's blocks and digests.
struct Reread {
    stream: BodyStream,
    length: u64,
    digester: Digester,
}

impl Stream for Reread {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let polled = self.stream.poll_next_unpin(cx);
        if let Poll::Ready(Some(Ok(bytes))) = &polled {
            self.digester.update(bytes);
        }
        polled.map_err(Into::into)
    }
}

impl Data for Reread {
    fn length(&self) -> Option<u64> {
        Some(self.length)
    }

    fn into_digests(self) -> Result<Digests> {
        Ok(self.digester.finish())
    }
}

fn replaces(call: &Call<'_>, directive: &str) -> Result<bool> {
    let parse = |value: &str| ["COPY", "REPLACE"].contains(&value).then_some(value == "REPLACE");
    Ok(headers::parsed(&call.headers, directive, parse)?.unwrap_or(false))
}

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let mut new = NewObject::parse(call, &bucket)?;
    let (new_metadata, new_tags) =
        (replaces(call, "x-amz-metadata-directive")?, replaces(call, "x-amz-tagging-directive")?);
    let asked_algorithm = checksums::named_by(&call.headers, checksums::ALGORITHM)?;
    if call.headers.contains_key("x-amz-copy-source-range") {
        return Err(Code::InvalidRequest.because("Only UploadPartCopy can copy a range."));
    }
    let mut source = source(call, &bucket).await?;
    let new_key = sse::OWN.key(&call.headers)? != sse::COPY_SOURCE.key(&call.headers)?;
    let changes = new_metadata || new_tags || new_key || asked_algorithm.is_some();
    if source.is_destination
        && !changes
        && !["x-amz-storage-class", headers::REDIRECT_LOCATION].iter().any(|name| call.headers.contains_key(*name))
    {
        let problem = "A copy of an object to itself must change its metadata, tags, checksum or encryption.";
        return Err(Code::InvalidRequest.because(problem));
    }
    if !new_metadata {
        // As on AWS, a website redirect comes only from the request.
        let is_redirect = |(name, _): &(String, Bytes)| name == headers::REDIRECT_LOCATION;
        new.attributes.headers.retain(is_redirect);
        new.attributes.headers.extend(source.object.attributes.headers.iter().filter(|one| !is_redirect(one)).cloned());
    }
    if !new_tags {
        new.attributes.tags = source.object.attributes.tags.clone();
        let wish = Wish { tags: Some(&new.attributes.tags), ..call.wish()? };
        call.check(&bucket, wish)?;
        if !new.attributes.tags.is_empty() {
            source.tags_refusal.take().map_or(Ok(()), Err)?;
            call.check(&bucket, Wish { action: Action::PutNewObjectTagging, ..wish })?;
        }
    }
    let kept_algorithm = source.object.checksum.as_ref().map(|kept| kept.algorithm);
    let algorithm = asked_algorithm.or(kept_algorithm);
    let moves_data = new_key || algorithm != kept_algorithm;
    if moves_data {
        call.client.reserve(source.object.size.min(STREAM_BYTES)).await?;
    }

    let (model, key) = (call.model.clone(), call.target.key.to_string());
    keep_alive::respond(call.id, source.headers(call), async move {
        let copy = if moves_data {
            new.store(&model, &bucket, &key, source.reread(&model, 0..source.object.size, algorithm).await?).await?
        } else {
            let copied = model.copy_object(&source.object, &bucket, &key, new.attributes, &new.condition).await;
            let mut copy = copied.map_err(|error| failed_write(&new.condition, error))?;
            source.cipher.inspect(|cipher| cipher.toggle(copy.checksum.as_mut(), copy.etag, 0));
            copy
        };
        let mut xml = Xml::new("CopyObjectResult");
        xml.value("LastModified", copy.modified).value("ETag", copy.etag);
        checksums::to_object_xml(copy.checksum.as_ref(), &mut xml);
        Ok((xml, attributes::written(&model, &bucket, &key, &copy)))
    })
    .await
}

pub async fn part(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let number = part_number(call)?;
    let source = source(call, &bucket).await?;
    let range = match headers::text(&call.headers, "x-amz-copy-source-range")? {
        Some(header) => range::copy_range(header, source.object.size)?,
        None => 0..source.object.size,
    };
    let upload = open_upload(call, &bucket).await?;
    let cipher = sse::OWN.unlock(&call.headers, upload.upload.attributes.encryption)?;
    call.client.reserve((range.end - range.start).min(STREAM_BYTES)).await?;

    let model = call.model.clone();
    keep_alive::respond(call.id, source.headers(call), async move {
        let data = source.reread(&model, range, upload.upload.checksum.map(|(algorithm, _)| algorithm)).await?;
        let part = store_part(&model, (&upload, number), cipher.as_ref(), data).await?;
        let mut xml = Xml::new("CopyPartResult");
        xml.value("LastModified", part.modified).value("ETag", part.etag);
        checksums::to_part_xml(part.checksum.as_ref(), &mut xml);
        Ok((xml, HeaderMap::new()))
    })
    .await
}
