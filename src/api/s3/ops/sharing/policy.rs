//! Bucket policies, and the public access block.

use axum::response::Response;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::{change, read_document, set};
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, S3Error};
use crate::api::s3::headers;
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::model;
use crate::model::access::{Policy, PublicAccessBlock};

const BLOCK: &str = "PublicAccessBlockConfiguration";
const SWITCHES: [&str; 4] = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let mut response =
        Response::new(bucket.sharing.policy.as_ref().ok_or(Code::NoSuchBucketPolicy)?.text.clone().into());
    headers::set(response.headers_mut(), CONTENT_TYPE, "application/json");
    Ok(response)
}

fn malformed(cause: impl std::fmt::Display) -> S3Error {
    Code::MalformedPolicy.because(format!("The policy is refused: {cause}."))
}

pub async fn put(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let document = body.document(call).await?;
    let text = str::from_utf8(&document).map_err(|_| malformed("it is not UTF-8"))?;
    let policy = Policy::parse(text, &call.target.bucket).map_err(malformed)?;
    for id in policy.denied_keys() {
        // One that has expired counts, since it may be renewed.
        let key = call.model.catalog.key(id).await;
        if key != Err(model::Error::AccessKeyExpired) && key?.is_none() {
            return Err(malformed(format_args!("it denies {id:.128}, which is not the id of an access key")));
        }
    }
    change(call, &bucket, StatusCode::NO_CONTENT, |sharing| sharing.set_policy(policy.clone())).await
}

pub async fn status(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let mut xml = Xml::new("PolicyStatus");
    xml.value("IsPublic", bucket.sharing.is_public());
    Ok(xml.into_response())
}

pub async fn get_block(call: &Call<'_>) -> Result<Response> {
    let block = call.authorise().await?.sharing.block.ok_or(Code::NoSuchPublicAccessBlockConfiguration)?;
    let values =
        [block.block_public_acls, block.ignore_public_acls, block.block_public_policy, block.restrict_public_buckets];
    let mut xml = Xml::new(BLOCK);
    for (name, value) in SWITCHES.into_iter().zip(values) {
        xml.value(name, value);
    }
    Ok(xml.into_response())
}

pub async fn put_block(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let document = read_document(call, body, BLOCK).await?;
    let [block_acls, ignore_acls, block_policy, restrict] =
        document.allow_only(SWITCHES)?.map(|switch| switch.map_or(Ok(false), Element::value));
    let block = PublicAccessBlock {
        block_public_acls: block_acls?,
        ignore_public_acls: ignore_acls?,
        block_public_policy: block_policy?,
        restrict_public_buckets: restrict?,
    };
    set(call, &bucket, StatusCode::OK, |sharing| sharing.block = Some(block)).await
}
