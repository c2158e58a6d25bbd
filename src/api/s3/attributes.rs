//! What a write sets beside the body, and what responses say about a version.

use std::time::SystemTime;

use http::HeaderMap;
use httpdate::HttpDate;
use percent_encoding::utf8_percent_encode;

use super::call::Call;
use super::error::Result;
use super::query::COMPONENT;
use super::{acl, headers, retention, sse, tags};
use crate::env::Time;
use crate::model::lifecycle::Subject;
use crate::model::{Attributes, Bucket, Cipher, Model, Object, VersionId, Versioning};

pub const VERSION_ID: &str = "x-amz-version-id";
pub const DELETE_MARKER: &str = "x-amz-delete-marker";

/// For a new object or upload. If it is to be encrypted, its cipher comes too.
pub fn from_headers(call: &Call<'_>, bucket: &Bucket) -> Result<(Attributes, Option<Cipher>)> {
    let sent = &call.headers;
    let cipher = sse::OWN.key(sent)?.map(|key| call.model.new_cipher(&key));
    let attributes = Attributes {
        headers: headers::to_store(sent)?,
        protection: retention::from_headers(sent, call.model.now())?,
        tags: tags::from_headers(sent)?,
        access: acl::of_new_object(call, bucket)?,
        encryption: cipher.as_ref().map(Cipher::encryption),
    };
    Ok((attributes, cipher))
}

pub fn http_date(time: Time) -> HttpDate {
    SystemTime::from(time).into()
}

/// The id that a read shows: none in a bucket that has never had versioning.
pub fn shown_version(bucket: &Bucket, object: &Object) -> Option<VersionId> {
    Some(object.version_id()).filter(|&id| id != VersionId::Null || bucket.versioning != Versioning::Off)
}

pub fn set_version(headers: &mut HeaderMap, version: Option<VersionId>) {
    if let Some(version) = version {
        headers::set(headers, VERSION_ID, version);
    }
}

/// For the current version of `key`.
pub fn set_expiration(headers: &mut HeaderMap, model: &Model, bucket: &Bucket, key: &str, object: &Object) {
    let subject = Subject { key, size: object.size, tags: Some(&object.attributes.tags) };
    if let Some((due, rule)) = model.schedule(bucket).current(subject, object.modified) {
        let (due, id) = (http_date(due), utf8_percent_encode(&rule.id, COMPONENT));
        headers::set(headers, "x-amz-expiration", format_args!("expiry-date=\"{due}\", rule-id=\"{id}\""));
    }
}

/// The headers of every answer to a write of an object.
pub fn written(model: &Model, bucket: &Bucket, key: &str, object: &Object) -> HeaderMap {
    let mut headers = HeaderMap::new();
    set_version(&mut headers, Some(object.version_id()).filter(|&id| id != VersionId::Null));
    set_expiration(&mut headers, model, bucket, key, object);
    headers
}
