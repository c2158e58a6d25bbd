//! Headers that promise something which we do not do. They are refused, because ignoring one would tell a client
//! that its data is encrypted, locked or guarded when it is not.

use http::HeaderMap;

use super::error::{Result, not_implemented};
use super::query::Query;
use super::route::Operation;

pub fn refuse(operation: Operation, headers: &HeaderMap, query: &Query<'_>) -> Result<()> {
    for (name, value) in headers {
        if let Some(feature) = missing_feature(operation, name.as_str(), value.as_bytes()) {
            return Err(not_implemented(feature).with("Header", name));
        }
    }
    refuse_version(query.get("versionId"))
}

/// Every object has the null version, and no other.
pub fn refuse_version(version: Option<&str>) -> Result<()> {
    match version {
        None | Some("null") => Ok(()),
        Some(_) => Err(not_implemented("Versioning")),
    }
}

fn missing_feature(operation: Operation, name: &str, value: &[u8]) -> Option<&'static str> {
    let Some(name) = name.strip_prefix("x-amz-") else {
        let conditional = matches!(name, "if-match" | "if-none-match" | "if-modified-since" | "if-unmodified-since");
        return match name {
            _ if operation.is_read() => None,
            "content-range" => Some("Writing to a part of an object"),
            _ => conditional.then_some("A condition on a write or a delete"),
        };
    };
    let differs = |harmless: &str| !value.eq_ignore_ascii_case(harmless.as_bytes());
    match name {
        _ if name.starts_with("meta-") => None,
        _ if name.starts_with("if-") => Some("A condition on a write or a delete"),
        _ if name.contains("server-side-encryption") => Some("Server-side encryption"),
        _ if name.starts_with("object-lock-") => Some("Object lock"),
        _ if name.starts_with("grant-") => Some("An ACL other than private"),
        _ if name.ends_with("expected-bucket-owner") => Some("Checking a bucket's owner by account"),
        _ if name.starts_with("rename-source") => Some("Renaming"),
        "acl" if differs("private") => Some("An ACL other than private"),
        "bucket-object-lock-enabled" if differs("false") => Some("Object lock"),
        "object-ownership" if differs("BucketOwnerEnforced") => Some("Ownership of single objects"),
        "storage-class" if differs("STANDARD") => Some("A storage class other than STANDARD"),
        "tagging" if differs("") => Some("Tagging"),
        "mfa" => Some("MFA delete"),
        "website-redirect-location" => Some("A website redirect"),
        "write-offset-bytes" => Some("Appending to an object"),
        _ => None,
    }
}
