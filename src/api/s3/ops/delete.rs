//! DeleteObject and DeleteObjects.

use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;

use super::lock::Bypass;
use crate::api::s3::access::Wish;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, failed_write};
use crate::api::s3::payload::Unread;
use crate::api::s3::target::{check_key, parse_version, requested_version};
use crate::api::s3::xml::{Element, Xml};
use crate::api::s3::{attributes, headers, write_conditions};
use crate::model::access::Action;
use crate::model::{Bucket, Condition, Deleted, Governance, VersionId};

const MAX_KEYS: usize = 1000;
/// Enough for the deletes of a batch to share their fsyncs.
const DELETES_AT_ONCE: usize = 32;

async fn delete(
    call: &Call<'_>,
    bucket: &Bucket,
    (key, version): (&str, Option<VersionId>),
    condition: &Condition,
    governance: Governance,
) -> Result<Deleted> {
    let deleted = match version {
        None => call.model.delete_object(bucket, key, condition).await,
        Some(id) => Box::pin(call.model.delete_version(bucket, key, id, condition, governance)).await,
    };
    deleted.map_err(|error| failed_write(condition, error))
}

pub async fn object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let (version, condition) = (requested_version(&call.query)?, write_conditions::from_headers(&call.headers)?);
    let governance = Bypass::of(call, &bucket).await?.on(call, call.wish()?);
    let deleted = delete(call, &bucket, (&call.target.key, version), &condition, governance).await?;

    let mut response = headers::empty(StatusCode::NO_CONTENT);
    attributes::set_version(response.headers_mut(), deleted.version);
    if deleted.is_delete_marker {
        headers::set(response.headers_mut(), attributes::DELETE_MARKER, true);
    }
    Ok(response)
}

struct Entry {
    key: String,
    version: Option<String>,
    condition: Condition,
}

impl Entry {
    fn parse(object: &Element) -> Result<Self> {
        let [_, version, ..] = object.allow_only(["Key", "VersionId", "ETag", "Size", "LastModifiedTime"])?;
        let version = version.map(|version| version.text.clone()).filter(|version| !version.is_empty());
        Ok(Self { key: object.required("Key")?.text.clone(), version, condition: write_conditions::from_xml(object)? })
    }

    async fn delete(&self, call: &Call<'_>, bucket: &Bucket, bypass: &Bypass) -> Result<Deleted> {
        if self.key.is_empty() {
            return Err(Code::InvalidArgument.because("A key cannot be empty."));
        }
        check_key(&self.key)?;
        let version = self.version.as_deref().map(parse_version).transpose()?;
        let wish = Wish::new(Action::DeleteObject, &self.key, version);
        call.check(bucket, wish)?;
        if !matches!(self.condition, Condition::Always) {
            call.check(bucket, Wish::new(Action::GetObject, &self.key, version))?;
        }
        delete(call, bucket, (&self.key, version), &self.condition, bypass.on(call, wish)).await
    }

    fn write(&self, outcome: &Result<Deleted>, xml: &mut Xml) {
        xml.element(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.text("Key", &self.key).optional("VersionId", self.version.as_ref());
            match outcome {
                Ok(Deleted { version, is_delete_marker: true }) => {
                    xml.value("DeleteMarker", true).optional("DeleteMarkerVersionId", *version);
                }
                Ok(_) => {}
                Err(refusal) => refusal.write(xml),
            }
        });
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
    let bucket = &call.authorise_provisionally().await?;
    let (entries, quiet) = parse_batch(&body.document(call).await?)?;
    let (entries, bypass) = (&entries, &Bypass::of(call, bucket).await?);

    let deletes = stream::iter(0..entries.len()).map(|at| async move {
        match entries[at].delete(call, bucket, bypass).await {
            Err(fault) if fault.status().is_server_error() => Err(fault),
            outcome => Ok((at, outcome)),
        }
    });
    let mut outcomes: Vec<_> = deletes.buffer_unordered(DELETES_AT_ONCE).try_collect().await?;
    outcomes.sort_by_key(|&(at, _)| at);

    let mut xml = Xml::new("DeleteResult");
    for (entry, (_, outcome)) in entries.iter().zip(&outcomes).filter(|(_, (_, outcome))| !quiet || outcome.is_err()) {
        entry.write(outcome, &mut xml);
    }
    Ok(xml.into_response())
}
