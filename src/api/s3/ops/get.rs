//! GetObject and HeadObject.

use std::ops::Range;

use axum::body::Body;
use axum::response::Response;
use futures_util::TryStreamExt;
use http::header::{ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::header::{ETAG, EXPIRES, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::multipart::part_number;
use super::versions::existing;
use crate::api::s3::access::Wish;
use crate::api::s3::call::Call;
use crate::api::s3::conditions::{self, Unmet, Validators};
use crate::api::s3::error::{Code, Result, invalid_argument};
use crate::api::s3::query::Query;
use crate::api::s3::range::ByteRange;
use crate::api::s3::route::Operation;
use crate::api::s3::target::requested_version;
use crate::api::s3::{attributes, checksums, headers, retention, sse};
use crate::api::server::STREAM_BYTES;
use crate::model::access::Action;
use crate::model::{Bucket, Cipher, Object};

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let part = call.query.has("partNumber").then(|| part_number(call)).transpose()?;
    let (bucket, mut object) = existing(call).await?;
    // Or anyone could have a public image served as a page.
    if call.caller.is_none() && call.query.iter().any(|(name, _)| name.starts_with("response-")) {
        return Err(Code::InvalidRequest.because("Only a signed request can override the headers of the response."));
    }
    let cipher = sse::OWN.unlock(&call.headers, object.attributes.encryption)?;
    cipher.as_ref().inspect(|cipher| cipher.toggle(object.checksum.as_mut(), object.etag, 0));
    let etag = object.etag.to_string();
    let validators = Validators { etag: &etag, modified: object.modified };

    let mut sent = describe(&object, &etag, &call.query)?;
    describe_guarded(call, &bucket, &object, &mut sent)?;
    attributes::set_version(&mut sent, attributes::shown_version(&bucket, &object));
    if !call.query.has("versionId") {
        attributes::set_expiration(&mut sent, call.model, &bucket, &call.target.key, &object);
    }
    if cipher.is_some() {
        sse::confirm(&call.headers, &mut sent);
    }
    match conditions::ON_READ.judge(&call.headers, validators) {
        Err(Unmet::Unchanged(_)) => return Ok(not_modified(&sent)),
        judged => judged?,
    }
    let selected = select(&call.headers, &object, part, validators)?;
    let mut status = StatusCode::OK;
    if let Some(Range { start, end }) = selected.clone().filter(|range| !range.is_empty()) {
        status = StatusCode::PARTIAL_CONTENT;
        headers::set(&mut sent, CONTENT_RANGE, format_args!("bytes {start}-{}/{}", end - 1, object.size));
    }
    if part.is_some() && object.etag.parts > 0 {
        sent.insert("x-amz-mp-parts-count", object.etag.parts.into());
    }
    // A client would check the object's checksum against whatever bytes it gets.
    let mode = call.headers.get("x-amz-checksum-mode");
    if mode.is_some_and(|mode| mode.as_bytes().eq_ignore_ascii_case(b"ENABLED")) {
        match (part, &object.checksum) {
            (Some(place), Some(whole)) if object.etag.parts > 0 => {
                let sums = Box::pin(call.model.part_checksums(&object, cipher.as_ref(), place..place + 1)).await?;
                checksums::to_part_headers(sums.first(), &mut sent);
                headers::set(&mut sent, checksums::TYPE, whole.kind().name());
            }
            (None, _) if selected.is_some() => {}
            (_, whole) => checksums::to_object_headers(whole.as_ref(), &mut sent),
        }
    }
    let range = selected.unwrap_or(0..object.size);
    sent.insert(CONTENT_LENGTH, (range.end - range.start).into());

    let body = if call.operation == Operation::HeadObject {
        Body::empty()
    } else {
        read(call, &object, cipher.as_ref(), range).await?
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, sent);
    Ok(response)
}

/// The headers that do not depend on which bytes are sent.
fn describe(object: &Object, etag: &str, query: &Query<'_>) -> Result<HeaderMap> {
    // Room for these and all that are added later, so that the map never grows.
    let mut sent = HeaderMap::with_capacity(object.attributes.headers.len().min(100) + 10);
    sent.insert(CONTENT_TYPE, HeaderValue::from_static("binary/octet-stream"));
    sent.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers::set(&mut sent, ETAG, etag);
    headers::set(&mut sent, LAST_MODIFIED, attributes::http_date(object.modified));
    headers::restore(&object.attributes.headers, &mut sent);
    for (parameter, value) in query.iter() {
        let overridden = parameter.strip_prefix("response-");
        if let Some(name) = headers::STORED.into_iter().find(|name| Some(*name) == overridden) {
            let invalid = |_| invalid_argument(parameter, value, "is not valid as a header");
            sent.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(invalid)?);
        }
    }
    Ok(sent)
}

/// The headers that take a right of their own.
fn describe_guarded(call: &Call<'_>, bucket: &Bucket, object: &Object, sent: &mut HeaderMap) -> Result<()> {
    let (attributes, version) = (&object.attributes, requested_version(&call.query)?);
    let may = |action| call.check_on(bucket, Wish::new(action, &call.target.key, version), attributes).is_ok();
    let mut protection = attributes.protection;
    protection.retention = protection.retention.filter(|_| may(Action::GetObjectRetention));
    protection.legal_hold = protection.legal_hold.filter(|_| may(Action::GetObjectLegalHold));
    retention::to_headers(protection, sent);
    if !attributes.tags.is_empty() && may(Action::GetObjectTagging) {
        sent.insert("x-amz-tagging-count", attributes.tags.len().into());
    }
    Ok(())
}

fn not_modified(described: &HeaderMap) -> Response {
    let mut response = headers::empty(StatusCode::NOT_MODIFIED);
    for name in [ETAG, LAST_MODIFIED, CACHE_CONTROL, EXPIRES] {
        if let Some(value) = described.get(&name) {
            response.headers_mut().insert(name, value.clone());
        }
    }
    response
}

/// The bytes that a range or a part number asks for, or `None` for the whole object.
fn select(
    headers: &HeaderMap,
    object: &Object,
    part: Option<u16>,
    validators: Validators<'_>,
) -> Result<Option<Range<u64>>> {
    let header = headers.get(RANGE).and_then(|header| header.to_str().ok());
    match (part, header) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => Err(Code::InvalidRequest.because("A request cannot have both a Range and a partNumber.")),
        (Some(number), None) => match object.part_range(number) {
            None => Err(Code::InvalidPartNumber
                .with("PartNumberRequested", number)
                .with("ActualPartCount", object.etag.parts.max(1))),
            range => Ok(range),
        },
        (None, Some(header)) => {
            let range = ByteRange::parse(header).filter(|_| conditions::range_applies(headers, validators));
            let unsatisfiable = || {
                let error = Code::InvalidRange.with("RangeRequested", header).with("ActualObjectSize", object.size);
                error.header("content-range", &format!("bytes */{}", object.size))
            };
            range.map(|range| range.within(object.size).ok_or_else(unsatisfiable)).transpose()
        }
    }
}

async fn read(call: &Call<'_>, object: &Object, cipher: Option<&Cipher>, range: Range<u64>) -> Result<Body> {
    call.client.reserve((range.end - range.start).min(STREAM_BYTES)).await?;
    let (id, stream) = (call.id, call.model.read_with(object, cipher, range).await?);
    // The connection is then cut short of Content-Length, which is how the client learns of it.
    Ok(Body::from_stream(
        stream.inspect_err(move |fault| tracing::warn!(%id, %fault, "failed in the middle of a body")),
    ))
}
