//! The bytes of objects, in and out. They leave only as attachments, so that none runs in the console's origin.
//!
//! An object is named in the query, since browsers tidy the dots and slashes of a path.

use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{Audited, Context, Refusal, Result, Shared, json};
use crate::api::admin::{ObjectInfo, ObjectName};
use crate::api::server::{Client, STREAM_BYTES};
use crate::model::{Attributes, Condition, Digester, MAX_UPLOAD_BYTES};

const LONGEST_CONTENT_TYPE: usize = 256;
/// Time enough for a browser to begin the download.
const TICKET_LIFETIME: Duration = Duration::from_secs(60);

type Parsed<T> = std::result::Result<Query<T>, QueryRejection>;

pub(super) async fn upload(
    State(shared): Context,
    Extension(client): Extension<Client>,
    name: Parsed<ObjectName>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let (admin, Query(name)) = (&shared.admin, name?);
    let bucket = name.find_bucket(admin).await?;
    let length = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let length: u64 = length.ok_or(Refusal::new(StatusCode::LENGTH_REQUIRED, "an upload needs a Content-Length"))?;
    if length > MAX_UPLOAD_BYTES {
        return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "upload files of more than 5 GiB with an S3 client"));
    }
    let content_type = headers.get(CONTENT_TYPE).map(|value| Bytes::copy_from_slice(value.as_bytes()));
    if content_type.as_ref().is_some_and(|value| value.len() > LONGEST_CONTENT_TYPE) {
        return Err(Refusal::invalid(format!("a Content-Type may have at most {LONGEST_CONTENT_TYPE} bytes")));
    }
    client.reserve(length.min(STREAM_BYTES)).await?;

    let mut digester = Digester::new(None);
    let cut_short = |_| Refusal::invalid("the upload was cut short or stalled; nothing was stored");
    let mut data = body.into_data_stream().map_err(cut_short).inspect_ok(|piece| digester.update(piece));
    let staged = admin.core.model.stage_object(&bucket, &name.key, &mut data, Some(length)).await?;
    let digests = digester.finish();
    let headers = Vec::from_iter(content_type.map(|value| (CONTENT_TYPE.to_string(), value)));
    let object = staged.commit(digests, Attributes { headers, ..Attributes::default() }, &Condition::Always).await?;
    let stored = ObjectInfo { key: name.key, size: object.size, modified: object.modified.into() };
    Ok((Extension(Audited), json(&stored)?).into_response())
}

pub(super) async fn download(
    State(shared): Context,
    Extension(client): Extension<Client>,
    name: Parsed<ObjectName>,
) -> Result<Response> {
    let (admin, Query(name)) = (&shared.admin, name?);
    let (_, object) = name.find(admin).await?;
    client.reserve(object.size.min(STREAM_BYTES)).await?;
    let data = admin.core.model.read_object(&object, 0..object.size).await?;
    let file_name = utf8_percent_encode(name.key.rsplit('/').next().unwrap_or_default(), NON_ALPHANUMERIC);
    let headers = [
        (CONTENT_TYPE, "application/octet-stream".into()),
        (CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{file_name}")),
        (CONTENT_LENGTH, object.size.to_string()),
    ];
    Ok((headers, Extension(Audited), Body::from_stream(data)).into_response())
}

/// Lets a browser save one object straight to disk, which it cannot do with a token in a header.
#[derive(Serialize, JsonSchema)]
pub(super) struct Ticket {
    /// On the admin port. For a minute, it needs no token.
    url: String,
}

#[derive(Deserialize)]
pub(super) struct Seal {
    expires: u64,
    signature: String,
}

impl Shared {
    fn sign(&self, ObjectName { bucket, key }: &ObjectName, expires: u64) -> String {
        let signed = format!("{expires} {} {bucket}{key}", bucket.len());
        blake3::keyed_hash(&self.ticket_key, signed.as_bytes()).to_string()
    }
}

pub(super) async fn issue_ticket(State(shared): Context, name: Parsed<ObjectName>) -> Result<Response> {
    let (admin, Query(name)) = (&shared.admin, name?);
    // A browser would show no reason for a download that fails, so fail here.
    let (_, object) = name.find(admin).await?;
    drop(admin.core.model.read_object(&object, 0..object.size.min(1)).await?);
    let expires = (admin.env.now() + TICKET_LIFETIME).0;
    let [bucket, key] = [&name.bucket, &name.key].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    let signature = shared.sign(&name, expires);
    json(&Ticket { url: format!("/download?bucket={bucket}&key={key}&expires={expires}&signature={signature}") })
}

pub(super) async fn redeem_ticket(
    State(shared): Context,
    client: Extension<Client>,
    name: Parsed<ObjectName>,
    seal: Parsed<Seal>,
) -> Result<Response> {
    let (name, Query(Seal { expires, signature })) = (name?, seal?);
    let is_ours: bool = shared.sign(&name, expires).as_bytes().ct_eq(signature.as_bytes()).into();
    if !is_ours || shared.admin.env.now().0 > expires {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "the download link is wrong, or has expired"));
    }
    download(State(shared), client, Ok(name)).await
}
