//! Object lock: a bucket's default, and a version's retention and legal hold.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;

use super::versions::{edit, existing};
use crate::api::s3::access::Wish;
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::headers;
use crate::api::s3::payload::Unread;
use crate::api::s3::retention::{hold_name, in_future, mode_name, parse_date, parse_hold, parse_mode};
use crate::api::s3::xml::{Element, Xml};
use crate::model::access::Action;
use crate::model::{self, Bucket, BucketLock, Governance, LockMode, Period, Protection, Retention};

/// AWS's limit on a default retention.
const MOST_YEARS: u32 = 100;

/// A bypass needs both the header and the right. Without the right, whatever is not locked still goes ahead.
pub struct Bypass(Option<Arc<Bucket>>);

impl Bypass {
    pub async fn of(call: &Call<'_>, bucket: &Arc<Bucket>) -> Result<Self> {
        if !headers::flag(&call.headers, "x-amz-bypass-governance-retention")? || bucket.lock.is_none() {
            return Ok(Self(None));
        }
        // Only to learn of a right that was given a moment ago. Each key is judged by itself.
        let wish = Wish::new(Action::BypassGovernanceRetention, &call.target.key, None);
        match Box::pin(call.authorise_with(|bucket| call.check(bucket, wish))).await {
            Ok(newest) if newest.id == bucket.id => Ok(Self(Some(newest))),
            Err(error) if error.code() != Code::AccessDenied => Err(error),
            _ => Ok(Self(Some(bucket.clone()))),
        }
    }

    pub fn on(&self, call: &Call<'_>, wish: Wish<'_>) -> Governance {
        let wish = Wish { action: Action::BypassGovernanceRetention, ..wish };
        let is_allowed = self.0.as_ref().is_some_and(|bucket| call.check(bucket, wish).is_ok());
        if is_allowed { Governance::Bypass } else { Governance::Enforce }
    }
}

pub async fn get_configuration(call: &Call<'_>) -> Result<Response> {
    let lock = call.authorise().await?.lock.ok_or(Code::ObjectLockConfigurationNotFoundError)?;
    let mut xml = Xml::new("ObjectLockConfiguration");
    xml.text("ObjectLockEnabled", "Enabled");
    if let Some((mode, period)) = lock.default {
        let (unit, count) = match period {
            Period::Days(days) => ("Days", days),
            Period::Years(years) => ("Years", years),
        };
        xml.element("Rule", |xml| {
            xml.element("DefaultRetention", |xml| _ = xml.text("Mode", mode_name(mode)).value(unit, count));
        });
    }
    Ok(xml.into_response())
}

pub async fn put_configuration(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let configuration = Element::parse(&body.document(call).await?, "ObjectLockConfiguration")?;
    let [_, rule] = configuration.allow_only(["ObjectLockEnabled", "Rule"])?;
    configuration.required("ObjectLockEnabled")?.parsed(|text| (text == "Enabled").then_some(()))?;
    let default = rule.map(|rule| parse_default(rule.required("DefaultRetention")?));
    call.model.catalog.set_lock(bucket.id, BucketLock { default: default.transpose()? }).await?;
    Ok(headers::empty(StatusCode::OK))
}

fn parse_default(default: &Element) -> Result<(LockMode, Period)> {
    let [_, days, years] = default.allow_only(["Mode", "Days", "Years"])?;
    let mode = default.required("Mode")?.parsed(parse_mode)?;
    let count = |element: &Element, most| element.count(most, Code::InvalidRetentionPeriod);
    match (days, years) {
        (Some(days), None) => Ok((mode, Period::Days(count(days, 365 * MOST_YEARS)?))),
        (None, Some(years)) => Ok((mode, Period::Years(count(years, MOST_YEARS)?))),
        _ => Err(Code::MalformedXML.because("A default retention needs either Days or Years.")),
    }
}

fn with_lock(bucket: Arc<Bucket>) -> Result<Arc<Bucket>> {
    Ok(bucket.lock.is_some().then_some(bucket).ok_or(model::Error::LockNotEnabled)?)
}

async fn protection(call: &Call<'_>) -> Result<Protection> {
    let (bucket, object) = existing(call).await?;
    with_lock(bucket).map(|_| object.attributes.protection)
}

pub async fn get_retention(call: &Call<'_>) -> Result<Response> {
    let protection = protection(call).await?;
    let Retention { mode, until } = protection.retention.ok_or(Code::NoSuchObjectLockConfiguration)?;
    let mut xml = Xml::new("Retention");
    xml.text("Mode", mode_name(mode)).value("RetainUntilDate", until);
    Ok(xml.into_response())
}

/// An empty document removes the retention.
pub async fn put_retention(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = with_lock(call.authorise_provisionally().await?)?;
    let sent = Element::parse(&body.document(call).await?, "Retention")?;
    sent.allow_only(["Mode", "RetainUntilDate"])?;
    let retention = if sent.children.is_empty() {
        None
    } else {
        let (mode, until) =
            (sent.required("Mode")?.parsed(parse_mode)?, sent.required("RetainUntilDate")?.parsed(parse_date)?);
        Some(in_future(mode, until, call.model.now())?)
    };
    let governance = Bypass::of(call, &bucket).await?.on(call, call.wish()?);
    edit(call, &bucket, call.wish()?, governance, StatusCode::OK, |attributes| {
        attributes.protection.retention = retention
    })
    .await
}

pub async fn get_legal_hold(call: &Call<'_>) -> Result<Response> {
    let protection = protection(call).await?;
    let mut xml = Xml::new("LegalHold");
    xml.text("Status", hold_name(protection.legal_hold.ok_or(Code::NoSuchObjectLockConfiguration)?));
    Ok(xml.into_response())
}

pub async fn put_legal_hold(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = with_lock(call.authorise_provisionally().await?)?;
    let held = Element::parse(&body.document(call).await?, "LegalHold")?.required("Status")?.parsed(parse_hold)?;
    let wish = Wish { action: if held { Action::PutObjectLegalHold } else { Action::LiftLegalHold }, ..call.wish()? };
    edit(call, &bucket, wish, Governance::Enforce, StatusCode::OK, |attributes| {
        attributes.protection.legal_hold = Some(held)
    })
    .await
}
