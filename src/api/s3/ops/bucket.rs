//! Operations on buckets themselves.

use std::collections::BTreeMap;

use axum::response::Response;
use http::StatusCode;
use http::header::LOCATION;

use super::sharing;
use crate::api::s3::acl::write_account;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, invalid_argument, not_implemented};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::api::s3::{DEFAULT_REGION, headers};
use crate::model::access::{Account, Sharing};
use crate::model::{Bucket, BucketLock};

const MAX_BUCKETS_LISTED: usize = 10_000;

pub async fn list(call: &Call<'_>) -> Result<Response> {
    let caller = call.authorise_caller().await?;
    let (prefix, after) = (call.query.get("prefix"), call.query.get("continuation-token").unwrap_or_default());
    let limit = call.query.number("max-buckets")?.unwrap_or(MAX_BUCKETS_LISTED);
    if !(1..=MAX_BUCKETS_LISTED).contains(&limit) {
        return Err(invalid_argument("max-buckets", &limit.to_string(), "must be from 1 to 10000"));
    }
    let in_region = call.query.non_empty("bucket-region").zip(call.region).is_none_or(|(asked, ours)| asked == ours);

    let buckets = call.model.catalog.buckets().await?;
    let mut named: BTreeMap<_, _> =
        buckets.iter().flat_map(|bucket| bucket.global_names().map(move |name| (name, bucket))).collect();
    named.extend(
        caller.aliases.iter().filter_map(|(name, id)| Some((name, buckets.iter().find(|bucket| bucket.id == *id)?))),
    );
    named.retain(|name, bucket| {
        let wanted = in_region && name.as_str() > after && name.starts_with(prefix.unwrap_or_default());
        wanted && bucket.rights(&caller).any()
    });
    let truncated = named.len() > limit;
    let named: Vec<_> = named.into_iter().take(limit).collect();

    let mut xml = Xml::new("ListAllMyBucketsResult");
    write_account(&mut xml, "Owner", &Account::from(&*caller));
    xml.element("Buckets", |xml| {
        for (name, bucket) in &named {
            xml.element("Bucket", |xml| _ = xml.text("Name", name).value("CreationDate", bucket.created));
        }
    });
    xml.optional("ContinuationToken", named.last().filter(|_| truncated).map(|(name, _)| name));
    xml.optional("Prefix", prefix);
    Ok(xml.into_response())
}

pub async fn create(call: &Call<'_>, body: Unread) -> Result<Response> {
    let name = &call.target.bucket;
    let is_known = |bucket: &Bucket| match &call.caller {
        Some(key) if bucket.rights(key).any() => Ok(()),
        _ => Err(Code::AccessDenied.into()),
    };
    match create_new(call, body).await {
        // Clients such as rclone make sure of their bucket by creating it, whatever rights their key has on it.
        Err(error)
            if matches!(error.code(), Code::AccessDenied | Code::BucketAlreadyExists)
                && call.authorise_with(is_known).await.is_ok() =>
        {
            return Err(Code::BucketAlreadyOwnedByYou.with("BucketName", name));
        }
        created => created?,
    }
    let mut response = headers::empty(StatusCode::OK);
    headers::set(response.headers_mut(), LOCATION, format_args!("/{name}"));
    Ok(response)
}

async fn create_new(call: &Call<'_>, body: Unread) -> Result<()> {
    let caller = call.authorise_caller().await?;
    let document = body.document(call).await?;
    if !document.trim_ascii().is_empty() {
        check_configuration(&Element::parse(&document, "CreateBucketConfiguration")?, call.region)?;
    }
    let lock = headers::flag(&call.headers, "x-amz-bucket-object-lock-enabled")?.then(BucketLock::default);
    // The key could not reach a new bucket that its own alias hides.
    if caller.aliases.contains_key(&*call.target.bucket)
        && call.model.catalog.bucket_as(Some(&caller), &call.target.bucket).await.is_ok()
    {
        return Err(Code::BucketAlreadyExists.into());
    }
    let shared = sharing::acl::of_new_bucket(call, &caller)?;
    let bucket = call.model.catalog.create_bucket_with(&call.target.bucket, Some(&caller), lock).await?;
    if shared != Sharing::default() {
        sharing::set(call, &bucket, StatusCode::OK, |sharing| sharing.clone_from(&shared)).await?;
    }
    Ok(())
}

fn check_configuration(configuration: &Element, region: Option<&str>) -> Result<()> {
    for setting in &configuration.children {
        match (&*setting.name, setting.text.trim(), region) {
            ("LocationConstraint", asked, Some(region)) if !asked.is_empty() && asked != region => {
                return Err(Code::InvalidLocationConstraint.because(format!("This cluster's region is {region}.")));
            }
            ("LocationConstraint", ..) => {}
            (_, "", _) if setting.children.is_empty() => {}
            (other, ..) => return Err(not_implemented(format!("Creating a bucket with {other:.64}"))),
        }
    }
    Ok(())
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    call.model.delete_bucket(&bucket).await?;
    Ok(headers::empty(StatusCode::NO_CONTENT))
}

pub async fn head(call: &Call<'_>) -> Result<Response> {
    call.authorise().await?;
    let mut response = headers::empty(StatusCode::OK);
    headers::set(response.headers_mut(), "x-amz-bucket-region", call.region.unwrap_or(DEFAULT_REGION));
    Ok(response)
}

pub async fn location(call: &Call<'_>) -> Result<Response> {
    call.authorise().await?;
    let mut xml = Xml::new("LocationConstraint");
    // S3 spells its first region as nothing.
    xml.content(call.region.filter(|region| *region != DEFAULT_REGION).unwrap_or_default());
    Ok(xml.into_response())
}
