//! DeleteObject and DeleteObjects.

use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;

use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, S3Error, not_implemented};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::api::s3::{headers, target, unsupported};
use crate::model::Condition;

const MAX_KEYS: usize = 1000;
/// Enough for the deletes of a batch to share their fsyncs.
const DELETES_AT_ONCE: usize = 32;

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    call.model.delete_object(&bucket, &call.target.key, &Condition::Always).await?;
    Ok(headers::empty(StatusCode::NO_CONTENT))
}

struct Entry {
    key: String,
    version: Option<String>,
    refusal: Option<S3Error>,
}

impl Entry {
    fn parse(object: &Element) -> Result<Self> {
        let key = object.required("Key")?.text.clone();
        let version =
            object.child("VersionId").map(|version| version.text.clone()).filter(|version| !version.is_empty());
        let refusal = if key.is_empty() {
            Some(Code::InvalidArgument.because("A key cannot be empty."))
        } else if object
            .children
            .iter()
            .any(|child| !matches!(&*child.name, "Key" | "VersionId") && !child.text.is_empty())
        {
            Some(not_implemented("A condition on a write or a delete"))
        } else {
            target::check_key(&key).and(unsupported::refuse_version(version.as_deref())).err()
        };
        Ok(Self { key, version, refusal })
    }
}

/// The entries, and whether to report only those that fail.
fn parse_batch(document: &[u8]) -> Result<(Vec<Entry>, bool)> {
    let (mut entries, mut quiet) = (Vec::new(), false);
    for child in &Element::parse(document, "Delete")?.children {
        match &*child.name {
            "Object" => entries.push(Entry::parse(child)?),
            "Quiet" => quiet = child.text.trim().eq_ignore_ascii_case("true"),
            _ => return Err(child.unexpected()),
        }
    }
    if !(1..=MAX_KEYS).contains(&entries.len()) {
        return Err(Code::MalformedXML.because(format!("A request must name 1 to {MAX_KEYS} objects to delete.")));
    }
    Ok((entries, quiet))
}

/// A fault fails the whole request: clients retry a 503, and many overlook errors inside a 200.
pub async fn objects(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let (entries, quiet) = parse_batch(&body.document(call).await?)?;

    let keys: Vec<&str> = entries.iter().filter(|entry| entry.refusal.is_none()).map(|entry| &*entry.key).collect();
    let deletes = stream::iter(0..keys.len()).map(|at| call.model.delete_object(&bucket, keys[at], &Condition::Always));
    deletes.buffer_unordered(DELETES_AT_ONCE).try_collect::<Vec<_>>().await?;

    let mut xml = Xml::new("DeleteResult");
    for Entry { key, version, refusal } in entries.iter().filter(|entry| !quiet || entry.refusal.is_some()) {
        xml.element(if refusal.is_some() { "Error" } else { "Deleted" }, |xml| {
            xml.text("Key", key).optional("VersionId", version.as_ref());
            if let Some(refusal) = refusal {
                refusal.write(xml);
            }
        });
    }
    Ok(xml.into_response())
}
