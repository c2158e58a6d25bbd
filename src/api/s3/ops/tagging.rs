//! The tags of objects and buckets.

use axum::response::Response;
use http::StatusCode;

use super::versions::{edit, existing};
use crate::api::s3::access::Wish;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::Xml;
use crate::api::s3::{attributes, headers, tags};
use crate::model::{Bucket, Governance, Tags};

fn document(tags: &Tags) -> Response {
    let mut xml = Xml::new("Tagging");
    xml.element("TagSet", |xml| tags::write(tags, xml));
    xml.into_response()
}

pub async fn get_of_object(call: &Call<'_>) -> Result<Response> {
    let (bucket, object) = existing(call).await?;
    let mut response = document(&object.attributes.tags);
    attributes::set_version(response.headers_mut(), attributes::shown_version(&bucket, &object));
    Ok(response)
}

pub async fn put_on_object(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise_provisionally().await?;
    let tags = tags::parse_document(&body.document(call).await?, tags::MOST_ON_OBJECT)?;
    let wish = Wish { tags: Some(&tags), ..call.wish()? };
    edit(call, &bucket, wish, Governance::Enforce, StatusCode::OK, |attributes| attributes.tags = tags.clone()).await
}

pub async fn delete_from_object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise_provisionally().await?;
    edit(call, &bucket, call.wish()?, Governance::Enforce, StatusCode::NO_CONTENT, |attributes| attributes.tags.clear())
        .await
}

pub async fn get_of_bucket(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    if bucket.tags.is_empty() {
        return Err(Code::NoSuchTagSet.with("BucketName", &call.target.bucket));
    }
    Ok(document(&bucket.tags))
}

pub async fn put_on_bucket(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    set_on_bucket(call, &bucket, tags::parse_document(&body.document(call).await?, tags::MOST_ON_BUCKET)?).await
}

pub async fn delete_from_bucket(call: &Call<'_>) -> Result<Response> {
    set_on_bucket(call, &*call.authorise().await?, Tags::new()).await
}

async fn set_on_bucket(call: &Call<'_>, bucket: &Bucket, tags: Tags) -> Result<Response> {
    let set = |bucket: &mut Bucket| {
        bucket.tags = tags.clone();
        Ok(())
    };
    call.model.catalog.configure(bucket.id, set).await?;
    Ok(headers::empty(StatusCode::NO_CONTENT))
}
