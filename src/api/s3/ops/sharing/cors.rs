//! A bucket's CORS rules.

use axum::response::Response;
use http::{HeaderName, StatusCode};

use super::{read_document, set};
use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::model::CorsRule;

/// AWS's limit.
const MAX_RULES: usize = 100;

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    if bucket.sharing.cors.is_empty() {
        return Err(Code::NoSuchCORSConfiguration.into());
    }
    let mut xml = Xml::new("CORSConfiguration");
    for rule in &bucket.sharing.cors {
        xml.element("CORSRule", |xml| {
            xml.optional("ID", rule.id.as_ref());
            for (name, values) in [
                ("AllowedOrigin", &rule.origins),
                ("AllowedMethod", &rule.methods),
                ("AllowedHeader", &rule.headers),
                ("ExposeHeader", &rule.exposed),
            ] {
                values.iter().for_each(|value| _ = xml.text(name, value));
            }
            xml.optional("MaxAgeSeconds", rule.max_age_seconds);
        });
    }
    Ok(xml.into_response())
}

pub async fn put(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    let document = read_document(call, body, "CORSConfiguration").await?;
    let rules: Vec<_> = document.children.iter().map(parse_rule).collect::<Result<_>>()?;
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(Code::MalformedXML.because(format!("A CORS configuration must have 1 to {MAX_RULES} rules.")));
    }
    set(call, &bucket, StatusCode::OK, |sharing| sharing.cors.clone_from(&rules)).await
}

fn parse_rule(element: &Element) -> Result<CorsRule> {
    if element.name != "CORSRule" {
        return Err(element.unexpected());
    }
    element.required("AllowedOrigin")?;
    element.required("AllowedMethod")?;
    let mut rule = CorsRule::default();
    for child in &element.children {
        let (name, text) = (&*child.name, child.text.trim().to_owned());
        let invalid = |problem| Err(Code::InvalidRequest.because(format!("The {name} {text:.128} {problem}.")));
        match name {
            "AllowedOrigin" | "AllowedHeader" if text.matches('*').count() > 1 => {
                return invalid("has several wildcards");
            }
            "AllowedMethod" if !matches!(&*text, "GET" | "HEAD" | "PUT" | "POST" | "DELETE") => {
                return invalid("is not GET, HEAD, PUT, POST or DELETE");
            }
            "ExposeHeader" if HeaderName::try_from(&text).is_err() => return invalid("is not the name of a header"),
            "AllowedOrigin" => rule.origins.push(text),
            "AllowedMethod" => rule.methods.push(text),
            "AllowedHeader" => rule.headers.push(text),
            "ExposeHeader" => rule.exposed.push(text),
            "MaxAgeSeconds" => rule.max_age_seconds = Some(child.value()?),
            "ID" => rule.id = Some(text),
            _ => return Err(child.unexpected()),
        }
    }
    Ok(rule)
}
