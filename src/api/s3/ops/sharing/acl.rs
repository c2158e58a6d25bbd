//! The ACLs of buckets and objects, and the ownership controls that can turn them off.

use axum::response::Response;
use http::StatusCode;

use super::{change, read_document};
use crate::api::s3::acl::Owners;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::headers;
use crate::api::s3::ops::versions::existing;
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::model::access::{Account, Acl, ObjectOwnership, Sharing};
use crate::model::{AccessKey, Governance};

/// The ACL in the headers, or else in the document.
fn requested(call: &Call<'_>, owners: Owners<'_>, document: &[u8]) -> Result<Acl> {
    match (owners.read_headers(&call.headers)?, document.trim_ascii().is_empty()) {
        (Some(acl), true) => Ok(acl),
        (None, false) => owners.read_xml(&Element::parse(document, "AccessControlPolicy")?),
        _ => Err(Code::InvalidRequest.because("The ACL must be given once: in the headers, or in the body.")),
    }
}

pub async fn get_of_bucket(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    Ok(Owners::new(&bucket, None).write_xml(bucket.sharing.acl).into_response())
}

pub async fn put_on_bucket(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let acl = requested(call, Owners::new(&bucket, None), &body.document(call).await?)?;
    change(call, &bucket, StatusCode::OK, |sharing| sharing.set_acl(acl)).await
}

pub async fn get_of_object(call: &Call<'_>) -> Result<Response> {
    let (bucket, object) = existing(call).await?;
    let access = &object.attributes.access;
    let acl = if bucket.sharing.uses_acls() { access.acl } else { Acl::default() };
    Ok(Owners::new(&bucket, access.owner.as_ref()).write_xml(acl).into_response())
}

pub async fn put_on_object(call: &Call<'_>, body: Unread) -> Result<Response> {
    let (bucket, object) = existing(call).await?;
    let owners = Owners::new(&bucket, object.attributes.access.owner.as_ref());
    let acl = requested(call, owners, &body.document(call).await?)?;
    bucket.sharing.check_acl(acl)?;
    call.edit_object(&bucket, call.wish()?, Governance::Enforce, |attributes| attributes.access.acl = acl).await?;
    Ok(headers::empty(StatusCode::OK))
}

/// What the headers of CreateBucket ask for.
pub fn of_new_bucket(call: &Call<'_>, creator: &AccessKey) -> Result<Sharing> {
    let (mut sharing, owner) = (Sharing::default(), &Account::from(creator));
    sharing.acl = Owners { own: owner, of_bucket: owner }.read_headers(&call.headers)?.unwrap_or_default();
    if let Some(ownership) = headers::parsed(&call.headers, "x-amz-object-ownership", ObjectOwnership::from_name)? {
        sharing.set_ownership(ownership)?;
    }
    Ok(sharing)
}

pub async fn get_ownership(call: &Call<'_>) -> Result<Response> {
    let ownership = call.authorise().await?.sharing.ownership.ok_or(Code::OwnershipControlsNotFoundError)?;
    let mut xml = Xml::new("OwnershipControls");
    xml.element("Rule", |xml| _ = xml.value("ObjectOwnership", format_args!("{ownership:?}")));
    Ok(xml.into_response())
}

pub async fn put_ownership(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let document = read_document(call, body, "OwnershipControls").await?;
    document.allow_only(["Rule"])?;
    let name = document.required("Rule")?.required("ObjectOwnership")?.text.trim();
    let ownership = ObjectOwnership::from_name(name)
        .ok_or_else(|| Code::MalformedXML.because(format!("{name:.64} is not a kind of ObjectOwnership.")))?;
    change(call, &bucket, StatusCode::OK, |sharing| sharing.set_ownership(ownership)).await
}
