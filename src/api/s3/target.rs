//! Which bucket, key and version a request names.

use std::borrow::Cow;

use super::error::{Code, Result, invalid_argument};
use super::headers::COPY_SOURCE;
use super::query::{Query, decode};
use crate::model::{MAX_KEY_BYTES, VersionId};

/// An empty bucket means the service itself, and an empty key the bucket itself.
#[derive(Debug, PartialEq)]
pub struct Target<'a> {
    pub bucket: Cow<'a, str>,
    pub key: Cow<'a, str>,
}

impl<'a> Target<'a> {
    /// The path is decoded once and never normalised: `a//b` and `a/../b` are keys like any other.
    pub fn parse(host: &str, path: &'a str, root_domain: Option<&str>) -> Result<Self> {
        let path = path.strip_prefix('/').ok_or(Code::InvalidURI)?;
        let (bucket, key) = match root_domain.and_then(|root| bucket_in_host(host, root)) {
            Some(bucket) => (bucket.to_ascii_lowercase().into(), path),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (decode(bucket)?, key)
            }
        };
        if bucket.is_empty() && !key.is_empty() {
            return Err(Code::InvalidURI.because("The path has an empty bucket name."));
        }
        let key = decode(key)?;
        check_key(&key)?;
        Ok(Self { bucket, key })
    }

    /// Reads `x-amz-copy-source`. The version is split off first, since a key may hold an encoded `?`.
    pub fn copy_source(header: &'a str) -> Result<(Self, Query<'a>)> {
        let (path, query) = header.rfind("?versionId=").map_or((header, ""), |at| (&header[..at], &header[at + 1..]));
        // Some clients encode the slashes too.
        let path = decode(path)?;
        match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
            Some((bucket, key)) if !bucket.is_empty() && !key.is_empty() => {
                check_key(key)?;
                Ok((Self { bucket: bucket.to_owned().into(), key: key.to_owned().into() }, Query::parse(query)?))
            }
            _ => Err(invalid_argument(COPY_SOURCE, header, "must be of the form bucket/key")),
        }
    }
}

pub fn check_key(key: &str) -> Result<()> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Code::KeyTooLongError.with("Size", key.len()).with("MaxSizeAllowed", MAX_KEY_BYTES));
    }
    Ok(())
}

pub fn parse_version(text: &str) -> Result<VersionId> {
    VersionId::parse(text).ok_or_else(|| invalid_argument("versionId", text, "is not a version id"))
}

pub fn requested_version(query: &Query<'_>) -> Result<Option<VersionId>> {
    query.get("versionId").map(parse_version).transpose()
}

pub fn bucket_in_host<'a>(host: &'a str, root_domain: &str) -> Option<&'a str> {
    let name = host.split(':').next()?.trim_end_matches('.');
    let root = root_domain.trim_matches('.');
    let (bucket, suffix) = name.split_at_checked(name.len().checked_sub(root.len())?)?;
    bucket.strip_suffix('.').filter(|bucket| !bucket.is_empty() && suffix.eq_ignore_ascii_case(root))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(bucket: &'static str, key: &'static str) -> Target<'static> {
        Target { bucket: bucket.into(), key: key.into() }
    }

    #[test]
    fn only_a_subdomain_of_the_root_names_a_bucket() {
        for (host, path, expected) in [
            ("127.0.0.1:3900", "/", target("", "")),
            ("[::1]:3900", "/b/", target("b", "")),
            ("s3.example", "/b//x+y/../5%2525", target("b", "/x+y/../5%25")),
            ("nots3.example", "/b/k", target("b", "k")),
            ("My.Bucket.S3.example:443", "/b/k", target("my.bucket", "b/k")),
            ("b.s3.example.", "/", target("b", "")),
        ] {
            assert_eq!(Target::parse(host, path, Some(".s3.example")).unwrap(), expected);
        }
    }

    #[test]
    fn bad_paths_are_refused() {
        let long = format!("/b/{}", "é".repeat(513));
        for (path, code) in [
            ("*", Code::InvalidURI),
            ("//k", Code::InvalidURI),
            ("/b/%ff", Code::InvalidURI),
            (&long, Code::KeyTooLongError),
        ] {
            assert_eq!(Target::parse("", path, None).unwrap_err().code(), code);
        }
    }

    #[test]
    fn a_copy_source_loses_its_version_before_it_is_decoded() {
        let (source, query) = Target::copy_source("/b/day%3D1/a%3FversionId%3Dx?versionId=null").unwrap();
        assert_eq!((source, query.get("versionId")), (target("b", "day=1/a?versionId=x"), Some("null")));
        assert_eq!(Target::copy_source("b%2Fmy%20file").unwrap().0, target("b", "my file"));
        assert_eq!(Target::copy_source("b/").unwrap_err().code(), Code::InvalidArgument);
    }
}
