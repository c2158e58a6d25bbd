//! The headers that let a page from another origin use a bucket. They grant nothing: the request is authorised
//! like any other.

use axum::response::Response;
use http::header::*;
use http::{Method, StatusCode};

use super::error::{Code, Result};
use super::headers;
use crate::model::{Bucket, CorsRule};

/// What a browser says about a request that it makes, or is about to make.
pub struct CrossOrigin {
    origin: String,
    method: String,
}

impl CrossOrigin {
    pub fn of(method: &Method, headers: &HeaderMap) -> Option<Self> {
        let origin = headers.get(ORIGIN)?.to_str().ok()?.to_owned();
        let announced = headers.get(ACCESS_CONTROL_REQUEST_METHOD).and_then(|method| method.to_str().ok());
        Some(Self { origin, method: announced.unwrap_or(method.as_str()).to_owned() })
    }

    fn rule<'a>(&self, bucket: &'a Bucket, headers: &[&str]) -> Option<&'a CorsRule> {
        bucket.sharing.cors.iter().find(|rule| rule.allows(&self.origin, &self.method, headers))
    }

    fn allow(&self, rule: &CorsRule, sent: &mut HeaderMap) {
        if rule.origins.iter().any(|origin| origin == "*") {
            headers::set(sent, ACCESS_CONTROL_ALLOW_ORIGIN, "*");
        } else {
            headers::set(sent, ACCESS_CONTROL_ALLOW_ORIGIN, &self.origin);
            headers::set(sent, ACCESS_CONTROL_ALLOW_CREDENTIALS, true);
        }
        headers::set(sent, ACCESS_CONTROL_ALLOW_METHODS, rule.methods.join(", "));
        if !rule.exposed.is_empty() {
            headers::set(sent, ACCESS_CONTROL_EXPOSE_HEADERS, rule.exposed.join(", "));
        }
        if let Some(seconds) = rule.max_age_seconds {
            sent.insert(ACCESS_CONTROL_MAX_AGE, seconds.into());
        }
    }
}

/// For the answer to any request but a preflight, be it an error or not.
pub fn decorate(asked: Option<&CrossOrigin>, bucket: &Bucket, sent: &mut HeaderMap) {
    if !bucket.sharing.cors.is_empty() {
        vary(sent);
    }
    if let Some((asked, rule)) = asked.and_then(|asked| Some((asked, asked.rule(bucket, &[])?))) {
        asked.allow(rule, sent);
    }
}

fn vary(sent: &mut HeaderMap) {
    sent.insert(
        VARY,
        HeaderValue::from_static("Origin, Access-Control-Request-Headers, Access-Control-Request-Method"),
    );
}

/// Answers an OPTIONS request. Browsers never sign one.
pub fn preflight(bucket: &Bucket, headers: &HeaderMap) -> Result<Response> {
    let asked =
        CrossOrigin::of(&Method::OPTIONS, headers).filter(|asked| asked.method != "OPTIONS").ok_or_else(|| {
            Code::BadRequest.because("A preflight request needs the headers Origin and Access-Control-Request-Method.")
        })?;
    let wanted = headers::text(headers, ACCESS_CONTROL_REQUEST_HEADERS.as_str())?.unwrap_or_default().to_lowercase();
    let wanted: Vec<_> = wanted.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    // Each is compared with every rule, and no request may have more.
    let rule = Some(&wanted).filter(|wanted| wanted.len() <= 100).and_then(|wanted| asked.rule(bucket, wanted));
    let rule = rule.ok_or_else(|| {
        Code::AccessForbidden.because("No CORS rule of the bucket allows this origin, method and headers.")
    })?;
    let mut response = headers::empty(StatusCode::OK);
    asked.allow(rule, response.headers_mut());
    vary(response.headers_mut());
    if !wanted.is_empty() {
        headers::set(response.headers_mut(), ACCESS_CONTROL_ALLOW_HEADERS, wanted.join(", "));
    }
    Ok(response)
}
