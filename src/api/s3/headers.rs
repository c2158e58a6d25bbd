//! Reading a request's headers, and writing a response's.

use std::fmt::Display;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{HOST, IntoHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::error::{Code, Result, invalid_argument};
use super::query::Query;
use crate::api::server::Client;
use crate::model::Headers;

pub const COPY_SOURCE: &str = "x-amz-copy-source";
pub const EXPECTED_OWNER: &str = "x-amz-expected-bucket-owner";
pub const REDIRECT_LOCATION: &str = "x-amz-website-redirect-location";
pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const METADATA_PREFIX: &str = "x-amz-meta-";
/// The headers besides user metadata that are kept with an object, and that a read may override.
pub const STORED: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
/// AWS's limits: on the names and values of user metadata, and on all headers.
const MAX_METADATA_BYTES: usize = 2 << 10;
const MAX_STORED_BYTES: usize = 8 << 10;

/// The value of a header that may come only once. A signature cannot tell two values from one with a comma.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    match (str::from_utf8(value.as_bytes()), values.next()) {
        (Ok(value), None) => Ok(Some(value)),
        _ => Err(Code::InvalidArgument.because(format!("The {name} header must come once, and be UTF-8."))),
    }
}

/// A header whose value is one of a few words, or a number.
pub fn parsed<T>(headers: &HeaderMap, name: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
    text(headers, name)?
        .map(|value| parse(value).ok_or_else(|| invalid_argument(name, value, "is not valid")))
        .transpose()
}

pub fn flag(headers: &HeaderMap, name: &str) -> Result<bool> {
    Ok(parsed(headers, name, |value| value.to_ascii_lowercase().parse().ok())?.unwrap_or(false))
}

pub fn host(headers: &HeaderMap) -> &str {
    headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default()
}

/// For the URLs in an answer. A proxy's word is good enough for that, and for nothing else.
pub fn scheme(client: &Client, headers: &HeaderMap) -> &'static str {
    let is_forwarded = headers.get(FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
    if is_forwarded || client.tls_version().is_some() { "https" } else { "http" }
}

/// A presigned URL may carry `x-amz-*` headers in its query. They count as much as if they were sent as headers.
pub fn hoist(query: &Query<'_>, headers: &mut HeaderMap) -> Result<()> {
    // The JavaScript SDK signs this, the CRC32 of no bytes, into URLs for bodies that it has never seen.
    const PLACEHOLDER: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");
    let presigned = query.has("X-Amz-Signature");
    for (name, value) in query.iter() {
        let is_header = name.get(..6).is_some_and(|prefix| prefix.eq_ignore_ascii_case("x-amz-"));
        if !is_header || (presigned && name.eq_ignore_ascii_case(PLACEHOLDER.0) && value == PLACEHOLDER.1) {
            continue;
        }
        let invalid = |problem| invalid_argument(name, value, problem);
        let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes())) else {
            return Err(invalid("is not valid as a header"));
        };
        if headers.insert(name, value.clone()).is_some_and(|sent| sent != value) {
            return Err(invalid("differs between the query and the headers"));
        }
    }
    Ok(())
}

/// What is kept with the object.
pub fn to_store(headers: &HeaderMap) -> Result<Headers> {
    let is_link =
        |link: &&str| link.is_empty() || ["/", "http://", "https://"].iter().any(|start| link.starts_with(start));
    if let Some(link) = text(headers, REDIRECT_LOCATION)?.filter(|link| !is_link(link)) {
        return Err(invalid_argument(REDIRECT_LOCATION, link, "must start with /, http:// or https://"));
    }
    let (mut stored, mut metadata_bytes, mut stored_bytes) = (Headers::new(), 0, 0);
    for name in headers.keys().map(HeaderName::as_str) {
        let metadata_name = name.strip_prefix(METADATA_PREFIX);
        if metadata_name.is_none() && !STORED.contains(&name) && name != REDIRECT_LOCATION {
            continue;
        }
        let mut value = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b',');
        if name == "content-encoding" {
            value = without_framing(&value);
        }
        metadata_bytes += metadata_name.map_or(0, |name| name.len() + value.len());
        stored_bytes += name.len() + value.len();
        if metadata_name.is_some() || !value.is_empty() {
            stored.push((name.to_owned(), value.into()));
        }
    }
    for (size, limit) in [(metadata_bytes, MAX_METADATA_BYTES), (stored_bytes, MAX_STORED_BYTES)] {
        if size > limit {
            return Err(Code::MetadataTooLarge.with("Size", size).with("MaxSizeAllowed", limit));
        }
    }
    Ok(stored)
}

/// `aws-chunked` describes the request, not the object.
fn without_framing(encodings: &[u8]) -> Vec<u8> {
    let kept =
        encodings.split(|&byte| byte == b',').filter(|name| !name.trim_ascii().eq_ignore_ascii_case(b"aws-chunked"));
    kept.collect::<Vec<_>>().join(&b',').trim_ascii().to_vec()
}

pub fn restore(stored: &Headers, headers: &mut HeaderMap) {
    for (name, value) in stored {
        // They were valid when they were stored.
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_maybe_shared(Bytes::clone(value)))
        {
            headers.insert(name, value);
        }
    }
}

/// For values of our own making, which are always valid.
pub fn set(headers: &mut HeaderMap, name: impl IntoHeaderName, value: impl Display) {
    if let Ok(value) = HeaderValue::try_from(value.to_string()) {
        headers.insert(name, value);
    }
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}
