//! Fuzz targets for the parsers of requests. Each panics if a parser does, or gives an answer that cannot be right.

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::auth::{Claim, Decoder, Received, Verifier, v2};
use super::error::S3Error;
use super::form::Form;
use super::query::Query;
use super::range::{ByteRange, copy_range};
use super::target::Target;
use super::xml::{Element, Xml};
use crate::env::Time;
use crate::model::access::Policy;

/// The first byte chooses the size of the pieces in which the rest arrives.
fn split(input: &[u8]) -> (usize, &[u8]) {
    input.split_first().map_or((1, input), |(&size, rest)| (usize::from(size) + 1, rest))
}

pub fn chunked(input: &[u8]) {
    let (size, body) = split(input);
    let decode = |size: usize| {
        let (mut decoder, mut data) = (Decoder::new(None), Vec::new());
        for mut piece in body.chunks(size).map(Bytes::copy_from_slice) {
            while let Some(bytes) = decoder.decode(&mut piece).ok()? {
                data.extend_from_slice(&bytes);
            }
        }
        Some((data, decoder.finish().ok()?))
    };
    assert_eq!(decode(size), decode(usize::MAX), "the result depends on how the body was split");
}

/// The input is a request target, and then a header on each line.
pub fn authorisation(input: &[u8]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let target = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let (path, query) = target.split_once('?').unwrap_or((&target, ""));
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?))
    };
    let headers: HeaderMap = lines.take(100).filter_map(header).collect();
    let host = headers.get("host").and_then(|host| host.to_str().ok()).unwrap_or_default();
    drop(Target::copy_source(&target));
    let (Ok(query), Ok(target)) = (Query::parse(query), Target::parse(host, path, Some("s3.test"))) else { return };
    drop(super::route::route(&Method::PUT, &target, &query, false));
    let request = Received { method: &Method::GET, path, query: &query, headers: &headers };
    if let Ok(Some(claim)) = Claim::parse(&headers, &query) {
        assert!(Verifier::default().verify(request, &claim, "a secret that no input knows").is_err());
    }
    if let Ok(Some(claim)) = v2::Claim::parse(&headers, &query) {
        drop(claim.check_time(&headers, Time(1 << 50)));
        assert!(claim.verify(request, &target, true, "a secret that no input knows").is_err());
    }
}

/// The input is an object's size in eight bytes, and then a header.
pub fn ranges(input: &[u8]) {
    let Some((size, header)) = input.split_first_chunk() else { return };
    let (size, header) = (u64::from_le_bytes(*size), String::from_utf8_lossy(header));
    let selected = [ByteRange::parse(&header).and_then(|range| range.within(size)), copy_range(&header, size).ok()];
    for range in selected.into_iter().flatten() {
        assert!(range.start < range.end && range.end <= size, "{range:?} is not within {size} bytes");
    }
}

pub fn xml(input: &[u8]) {
    drop(Element::parse(input, "Delete"));
    let text = String::from_utf8_lossy(input);
    let mut written = Xml::new("Delete");
    written.text("Key", &text);
    // Not every character has a spelling in XML 1.0. But none may become markup.
    if let Ok(read) = Element::parse(written.finish().as_bytes(), "Delete") {
        assert!(matches!(&read.children[..], [key] if key.name == "Key" && key.children.is_empty()));
    }
}

pub fn form(input: &[u8]) {
    let (size, body) = split(input);
    let read = |size: usize| {
        let mut pieces = stream::iter(body.chunks(size).map(|piece| Ok::<_, S3Error>(Bytes::copy_from_slice(piece))));
        let (form, mut file) = Form::read("multipart/form-data; boundary=b", &mut pieces).now_or_never()?.ok()?;
        drop(form.check_policy("bucket", Time(0)));
        let mut data = Vec::new();
        for piece in
            futures_util::StreamExt::collect::<Vec<_>>(pieces).now_or_never()?.into_iter().chain([Ok(Bytes::new())])
        {
            data.extend_from_slice(&file.decode(piece.ok()?).ok()?.unwrap_or_default());
        }
        file.finish().ok().map(|()| data)
    };
    assert_eq!(read(size), read(usize::MAX), "the result depends on how the body was split");
}

pub fn policy(input: &[u8]) {
    drop(Policy::parse(&String::from_utf8_lossy(input), "bucket"));
}
