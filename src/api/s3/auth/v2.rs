//! Signature Version 2, which older clients still send, and boto3 still presigns with.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use http::header::{AUTHORIZATION, DATE};
use sha1::Sha1;

use super::{Received, claim};
use crate::api::s3::error::{Code, Result, invalid_argument};
use crate::api::s3::query::Query;
use crate::api::s3::route::SUBRESOURCES;
use crate::api::s3::sse;
use crate::api::s3::target::Target;
use crate::env::Time;

/// What a presigned URL adds to the query, besides `x-amz-*` headers.
pub const PARAMETERS: [&str; 5] = ["AWSAccessKeyId", "Expires", "Signature", "content-md5", "content-type"];

pub struct Claim<'a> {
    pub key_id: &'a str,
    signature: &'a str,
    /// When a presigned URL expires, in seconds since 1970.
    expires: Option<&'a str>,
}

impl<'a> Claim<'a> {
    /// `None` if the request is not signed in this way.
    pub fn parse(headers: &'a HeaderMap, query: &'a Query<'_>) -> Result<Option<Self>> {
        let authorization = headers.get(AUTHORIZATION).filter(|value| !value.is_empty());
        let fields = authorization.and_then(|value| value.to_str().ok()?.strip_prefix("AWS "));
        let in_query = query.get("AWSAccessKeyId");
        if fields.is_none() && in_query.is_none() {
            return Ok(None);
        }
        if (authorization.is_some() && in_query.is_some()) || query.has("X-Amz-Signature") {
            return Err(Code::InvalidArgument.because("A request may be signed in only one way."));
        }
        let claim = match (in_query, query.get("Signature"), query.get("Expires")) {
            (Some(key_id), Some(signature), expires @ Some(_)) => Self { key_id, signature, expires },
            (Some(_), ..) => return Err(Code::AccessDenied.because("A presigned URL needs a Signature and Expires.")),
            (None, ..) => match fields.and_then(|fields| fields.trim().split_once(':')) {
                Some((key_id, signature)) => Self { key_id, signature, expires: None },
                None => return Err(Code::InvalidArgument.because("The Authorization must be AWS KEY:SIGNATURE.")),
            },
        };
        Ok(Some(claim))
    }

    pub fn is_presigned(&self) -> bool {
        self.expires.is_some()
    }

    pub fn check_time(&self, headers: &HeaderMap, now: Time) -> Result<()> {
        let Some(expires) = self.expires else {
            let (timestamp, time) = claim::signing_time(headers).ok_or_else(claim::no_date)?;
            return claim::check_skew(&timestamp, time, now);
        };
        let seconds = expires.parse().map_err(|_| Code::AccessDenied.because("Expires must be seconds since 1970."))?;
        let expires = Time::default() + Duration::from_secs(seconds);
        if now > expires { Err(claim::expired(expires, now)) } else { Ok(()) }
    }

    /// `request.headers` must include those that came in the query, since they are signed as headers.
    pub fn verify(
        &self,
        request: Received<'_>,
        target: &Target<'_>,
        is_virtual_host: bool,
        secret: &str,
    ) -> Result<()> {
        check_values(request.query)?;
        let path = if is_virtual_host { format!("/{}{}", target.bucket, request.path) } else { request.path.into() };
        // Clients disagree on whether a bucket alone ends in a slash.
        let bare = format!("/{}", target.bucket);
        let others = if target.key.is_empty() { vec![format!("{bare}/"), bare] } else { Vec::new() };
        let is_signed = |path: &String| signs(secret, &self.string_to_sign(request, path), self.signature);
        if is_signed(&path) || others.iter().any(is_signed) {
            return Ok(());
        }
        Err(Code::SignatureDoesNotMatch
            .with("AWSAccessKeyId", self.key_id)
            .with("StringToSign", sse::without_keys(&self.string_to_sign(request, &path)))
            .with("SignatureProvided", self.signature))
    }

    fn string_to_sign(&self, Received { method, query, headers, .. }: Received<'_>, path: &str) -> Vec<u8> {
        let joined = |name: &str| {
            headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii()).collect::<Vec<_>>().join(&b',')
        };
        let date = match self.expires {
            Some(expires) => expires.into(),
            None if headers.contains_key("x-amz-date") => Vec::new(),
            None => joined(DATE.as_str()),
        };
        let mut lines = vec![method.as_str().into(), joined("content-md5"), joined("content-type"), date];
        let mut names: Vec<_> =
            headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-")).collect();
        names.sort_unstable();
        lines.extend(names.into_iter().map(|name| [name.as_bytes(), b":", &joined(name)].concat()));

        let mut resource = path.to_owned();
        let parameters: BTreeMap<_, _> = query.iter().filter(|(name, _)| is_covered(name)).collect();
        for (at, (name, value)) in parameters.into_iter().enumerate() {
            resource.extend([if at == 0 { "?" } else { "&" }, name, if value.is_empty() { "" } else { "=" }, value]);
        }
        lines.push(resource.into());
        lines.join(&b'\n')
    }
}

/// Every parameter that picks the operation, so that a URL for one can never be used for another.
fn is_covered(name: &str) -> bool {
    SUBRESOURCES.contains(&name) || matches!(name, "partNumber" | "versionId") || name.starts_with("response-")
}

/// Values are signed decoded, so a parameter could be moved into the value before it, and then be ignored.
fn check_values(query: &Query<'_>) -> Result<()> {
    let is_parameter = |pair: &str| is_covered(pair.split_once('=').map_or(pair, |(name, _)| name));
    match query.iter().find(|(name, value)| is_covered(name) && value.split('&').skip(1).any(is_parameter)) {
        Some((name, value)) => Err(invalid_argument(name, value, "holds what Version 2 signs as another parameter")),
        None => Ok(()),
    }
}

/// Compares in constant time.
pub fn signs(secret: &str, text: &[u8], signature: &str) -> bool {
    // A plus that was not encoded in a URL has become a space.
    let (mac, signature) =
        (Hmac::<Sha1>::new_from_slice(secret.as_bytes()), STANDARD.decode(signature.replace(' ', "+")));
    mac.ok().zip(signature.ok()).is_some_and(|(mac, signature)| mac.chain_update(text).verify_slice(&signature).is_ok())
}
