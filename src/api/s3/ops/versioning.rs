//! A bucket's versioning.

use axum::response::Response;
use http::StatusCode;

use crate::api::s3::call::Call;
use crate::api::s3::error::{Result, not_implemented};
use crate::api::s3::headers;
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::model::Versioning;

/// A document with no status says that versioning has never been on.
pub async fn get(call: &Call<'_>) -> Result<Response> {
    let status = match call.authorise().await?.versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some("Enabled"),
        Versioning::Suspended => Some("Suspended"),
    };
    let mut xml = Xml::new("VersioningConfiguration");
    xml.optional("Status", status);
    Ok(xml.into_response())
}

pub async fn put(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let configuration = Element::parse(&body.document(call).await?, "VersioningConfiguration")?;
    let [_, mfa] = configuration.allow_only(["Status", "MfaDelete"])?;
    if mfa.map(|mfa| mfa.switch("Enabled", "Disabled")).transpose()? == Some(true) {
        return Err(not_implemented("MFA delete"));
    }
    let enabled = configuration.required("Status")?.switch("Enabled", "Suspended")?;
    call.model.catalog.set_versioning(bucket.id, enabled).await?;
    Ok(headers::empty(StatusCode::OK))
}
