//! The canonical request of Signature Version 4, built from the bytes that were received.

use std::borrow::Cow;

use http::{HeaderMap, Method};
use percent_encoding::{percent_decode_str, percent_encode, utf8_percent_encode};

use super::claim::{CONTENT_SHA256, Claim};
use crate::api::s3::error::{Code, Result};
use crate::api::s3::query::{COMPONENT, PATH, Query};

/// The parts of a request that a signature covers.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub method: &'a Method,
    pub path: &'a str,
    pub query: &'a Query<'a>,
    pub headers: &'a HeaderMap,
}

/// As many as a request may have.
const MAX_SIGNED_HEADERS: usize = 100;

/// Anyone on the way could otherwise add a header that changes what the request does.
pub fn check_coverage(headers: &HeaderMap, claim: &Claim<'_>) -> Result<()> {
    // A name that came many times would make the canonical request far larger than the request.
    let names = || claim.signed_headers.split(';');
    if names()
        .enumerate()
        .any(|(at, name)| at == MAX_SIGNED_HEADERS || names().take(at).any(|seen| seen.eq_ignore_ascii_case(name)))
    {
        return Err(Code::InvalidArgument.because("SignedHeaders names too many headers, or one of them twice."));
    }
    // The payload's hash has a line of its own in the canonical request.
    let sensitive = headers.keys().filter(|name| name.as_str().starts_with("x-amz-") && *name != CONTENT_SHA256);
    let mut required = sensitive.map(|name| name.as_str()).chain(["host"]);
    match required.find(|name| !names().any(|signed| signed.eq_ignore_ascii_case(name))) {
        Some(name) => Err(Code::AccessDenied
            .because("There were headers present in the request which were not signed")
            .with("HeadersNotSigned", name)),
        None => Ok(()),
    }
}

/// The path as a signer must spell it, if that differs from how it arrived: browsers and some HTTP libraries
/// leave characters bare that were signed encoded. Both spellings name the same key.
pub fn respelt_path(path: &str) -> Option<String> {
    let respelt = percent_encode(&Cow::from(percent_decode_str(path)), PATH).to_string();
    (respelt != path).then_some(respelt)
}

pub fn canonical_request(request: Received<'_>, claim: &Claim<'_>) -> Vec<u8> {
    let mut text = Vec::with_capacity(512 + request.path.len());
    for line in [request.method.as_str(), request.path] {
        text.extend_from_slice(line.as_bytes());
        text.push(b'\n');
    }
    push_query(&mut text, request.query);
    text.push(b'\n');
    for name in claim.signed_headers.split(';') {
        push_header(&mut text, name, request.headers);
    }
    for line in [claim.signed_headers, claim.payload] {
        text.push(b'\n');
        text.extend_from_slice(line.as_bytes());
    }
    text
}

fn push_query(text: &mut Vec<u8>, query: &Query<'_>) {
    let encode = |text| Cow::from(utf8_percent_encode(text, COMPONENT));
    let signed = query.iter().filter(|(name, _)| *name != "X-Amz-Signature");
    let mut pairs: Vec<_> = signed.map(|(name, value)| (encode(name), encode(value))).collect();
    pairs.sort_unstable();
    for (at, (name, value)) in pairs.iter().enumerate() {
        if at > 0 {
            text.push(b'&');
        }
        text.extend_from_slice(name.as_bytes());
        text.push(b'=');
        text.extend_from_slice(value.as_bytes());
    }
}

/// Repeated headers are joined by commas, and each run of spaces becomes one.
fn push_header(text: &mut Vec<u8>, name: &str, headers: &HeaderMap) {
    text.extend_from_slice(name.as_bytes());
    text.push(b':');
    for (at, value) in headers.get_all(name).iter().enumerate() {
        if at > 0 {
            text.push(b',');
        }
        let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        for (at, word) in words.enumerate() {
            if at > 0 {
                text.push(b' ');
            }
            text.extend_from_slice(word);
        }
    }
    text.push(b'\n');
}
