//! A bucket's website configuration.

use std::ops::RangeInclusive;

use axum::response::Response;
use http::StatusCode;

use super::{read_document, set};
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, invalid_argument};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::model::{NewKey, Pages, Redirect, RoutingRule, Website};

/// AWS's limit.
const MAX_RULES: usize = 50;

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    let mut xml = Xml::new("WebsiteConfiguration");
    match bucket.sharing.website.as_ref().ok_or(Code::NoSuchWebsiteConfiguration)? {
        Website::Moved(redirect) => _ = xml.element("RedirectAllRequestsTo", |xml| write_redirect(xml, redirect)),
        Website::Pages(Pages { index, error, rules }) => {
            xml.element("IndexDocument", |xml| _ = xml.text("Suffix", index));
            if let Some(key) = error {
                xml.element("ErrorDocument", |xml| _ = xml.text("Key", key));
            }
            if !rules.is_empty() {
                xml.element("RoutingRules", |xml| rules.iter().for_each(|rule| write_rule(xml, rule)));
            }
        }
    }
    Ok(xml.into_response())
}

fn write_rule(xml: &mut Xml, RoutingRule { prefix, on_status, redirect }: &RoutingRule) {
    xml.element("RoutingRule", |xml| {
        if prefix.is_some() || on_status.is_some() {
            xml.element("Condition", |xml| {
                xml.optional("HttpErrorCodeReturnedEquals", *on_status).optional("KeyPrefixEquals", prefix.as_ref());
            });
        }
        xml.element("Redirect", |xml| write_redirect(xml, redirect));
    });
}

fn write_redirect(xml: &mut Xml, Redirect { protocol, host, key, status }: &Redirect) {
    xml.optional("HostName", host.as_ref())
        .optional("HttpRedirectCode", *status)
        .optional("Protocol", protocol.as_ref());
    match key {
        Some(NewKey::Whole(key)) => xml.text("ReplaceKeyWith", key),
        Some(NewKey::Prefix(prefix)) => xml.text("ReplaceKeyPrefixWith", prefix),
        None => xml,
    };
}

pub async fn put(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let website = parse(&read_document(call, body, "WebsiteConfiguration").await?)?;
    set(call, &bucket, StatusCode::OK, |sharing| sharing.website = Some(website.clone())).await
}

fn parse(document: &Element) -> Result<Website> {
    match document.allow_only(["RedirectAllRequestsTo", "IndexDocument", "ErrorDocument", "RoutingRules"])? {
        [Some(moved), None, None, None] => {
            moved.required("HostName")?;
            moved.allow_only(["HostName", "Protocol"])?;
            Ok(Website::Moved(parse_redirect(moved)?))
        }
        [None, Some(index), error, rules] => {
            let rules = rules.map(|rules| &rules.children[..]).unwrap_or_default();
            if rules.len() > MAX_RULES {
                return Err(
                    Code::InvalidRequest.because(format!("A website may have at most {MAX_RULES} routing rules."))
                );
            }
            let error = error.map(|error| error.required("Key")).transpose()?.map(|key| key.text.clone());
            let rules = rules.iter().map(parse_rule).collect::<Result<_>>()?;
            Ok(Website::Pages(Pages::new(index.required("Suffix")?.text.clone(), error, rules)?))
        }
        _ => {
            Err(Code::InvalidArgument.because("A website needs an IndexDocument, or else RedirectAllRequestsTo alone."))
        }
    }
}

fn parse_rule(rule: &Element) -> Result<RoutingRule> {
    if rule.name != "RoutingRule" {
        return Err(rule.unexpected());
    }
    let [condition, _] = rule.allow_only(["Condition", "Redirect"])?;
    let tests = condition.map(|condition| condition.allow_only(["KeyPrefixEquals", "HttpErrorCodeReturnedEquals"]));
    let [prefix, on_status] = tests.transpose()?.unwrap_or_default();
    Ok(RoutingRule {
        prefix: prefix.map(|prefix| prefix.text.clone()),
        on_status: parse_status(on_status, 400..=599)?,
        redirect: parse_redirect(rule.required("Redirect")?)?,
    })
}

fn parse_redirect(redirect: &Element) -> Result<Redirect> {
    let [protocol, host, whole, prefix, status] =
        redirect.allow_only(["Protocol", "HostName", "ReplaceKeyWith", "ReplaceKeyPrefixWith", "HttpRedirectCode"])?;
    let checked = |element: Option<&Element>, is_valid: fn(&str) -> bool, problem| {
        let check = |element: &Element| match element.text.trim() {
            text if is_valid(text) => Ok(text.to_owned()),
            text => Err(invalid_argument(&element.name, text, problem)),
        };
        element.map(check).transpose()
    };
    let is_host = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic());
    Ok(Redirect {
        protocol: checked(protocol, |text| text == "http" || text == "https", "must be http or https")?,
        host: checked(host, is_host, "must be the name of a host, in ASCII")?,
        key: match (whole, prefix) {
            (Some(_), Some(prefix)) => return Err(prefix.unexpected()),
            (Some(whole), None) => Some(NewKey::Whole(whole.text.clone())),
            (None, prefix) => prefix.map(|prefix| NewKey::Prefix(prefix.text.clone())),
        },
        status: parse_status(status, 301..=308)?,
    })
}

fn parse_status(element: Option<&Element>, range: RangeInclusive<u16>) -> Result<Option<u16>> {
    let Some(element) = element else { return Ok(None) };
    let problem = format!("must be from {} to {}", range.start(), range.end());
    let status = element.text.trim().parse().ok().filter(|status| range.contains(status));
    status.map(Some).ok_or_else(|| invalid_argument(&element.name, &element.text, &problem))
}
