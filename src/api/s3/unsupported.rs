//! Headers that promise something which we do not do. They are refused, because ignoring one would tell a client
//! that its data is encrypted, locked or guarded when it is not.

use http::HeaderMap;

use super::error::{Code, Result, not_implemented};
use super::route::Operation;
use super::{retention, sse, tags, write_conditions};

pub fn refuse(operation: Operation, headers: &HeaderMap) -> Result<()> {
    if headers.contains_key("x-amz-server-side-encryption") && headers.keys().any(|name| sse::OWN.has(name.as_str())) {
        return Err(Code::InvalidArgument.because("An object cannot have two kinds of server-side encryption."));
    }
    for (name, value) in headers {
        if let Some(feature) = missing_feature(operation, name.as_str(), value.as_bytes()) {
            return Err(not_implemented(feature).with("Header", name));
        }
    }
    Ok(())
}

/// Of the headers that only some operations keep their promise for.
fn is_acted_on(operation: Operation, name: &str) -> bool {
    use Operation::*;
    match name {
        "if-none-match" => matches!(operation, PutObject | CopyObject | CompleteMultipartUpload),
        "if-match" => matches!(operation, PutObject | CopyObject | CompleteMultipartUpload | DeleteObject),
        write_conditions::SIZE | write_conditions::MODIFIED => operation == DeleteObject,
        _ if name == tags::HEADER || retention::HEADERS.contains(&name) => operation.sets_attributes(),
        // An operation that touches no data has nothing to encrypt.
        _ => sse::OWN.has(name) || sse::COPY_SOURCE.has(name),
    }
}

fn missing_feature(operation: Operation, name: &str, value: &[u8]) -> Option<&'static str> {
    if is_acted_on(operation, name) {
        return None;
    }
    let Some(name) = name.strip_prefix("x-amz-") else {
        let conditional = matches!(name, "if-match" | "if-none-match" | "if-modified-since" | "if-unmodified-since");
        return match name {
            _ if operation.is_read() => None,
            "content-range" => Some("Writing to a part of an object"),
            _ => conditional.then_some("This condition on this operation"),
        };
    };
    let differs = |harmless: &str| !value.eq_ignore_ascii_case(harmless.as_bytes());
    match name {
        _ if name.starts_with("meta-") => None,
        _ if name.starts_with("if-") => Some("This condition on this operation"),
        _ if name.contains("server-side-encryption") => Some("This kind of server-side encryption"),
        _ if name.starts_with("object-lock-") => Some("Object lock on this operation"),
        _ if name.starts_with("rename-source") => Some("Renaming"),
        "storage-class" if differs("STANDARD") => Some("A storage class other than STANDARD"),
        "tagging" if differs("") => Some("Tagging on this operation"),
        "mfa" => Some("MFA delete"),
        "write-offset-bytes" => Some("Appending to an object"),
        _ => None,
    }
}
