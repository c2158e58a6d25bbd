//! What a request says about who signed it, and when. Nothing here is trusted until the signature is verified.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{AUTHORIZATION, DATE};

use crate::api::s3::error::{Code, Result, S3Error};
use crate::api::s3::query::Query;
use crate::env::Time;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const CONTENT_SHA256: &str = "x-amz-content-sha256";
/// AWS's limits.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
pub const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Debug)]
pub struct Claim<'a> {
    pub key_id: &'a str,
    /// `date/region/s3/aws4_request`.
    pub scope: &'a str,
    pub region: &'a str,
    /// As it is signed: `20130524T000000Z`.
    pub timestamp: Cow<'a, str>,
    pub time: Time,
    /// How long a presigned URL is valid. `None` for a signature in a header.
    pub lifetime: Option<Duration>,
    pub signed_headers: &'a str,
    /// The body's hash, or a word that says how else it is protected.
    pub payload: &'a str,
    pub signature: &'a str,
}

fn malformed(presigned: bool, cause: &str) -> S3Error {
    match presigned {
        true => Code::AuthorizationQueryParametersError.because(format!("The presigned URL is malformed; {cause}.")),
        false => Code::AuthorizationHeaderMalformed.because(format!("The authorization header is malformed; {cause}.")),
    }
}

pub fn no_date() -> S3Error {
    Code::AccessDenied.because("AWS authentication requires a valid Date or x-amz-date header.")
}

pub fn expired(at: Time, now: Time) -> S3Error {
    Code::AccessDenied.because("Request has expired").with("Expires", at).with("ServerTime", now)
}

pub fn check_skew(timestamp: &str, time: Time, now: Time) -> Result<()> {
    if time > now + MAX_SKEW || now > time + MAX_SKEW {
        return Err(Code::RequestTimeTooSkewed
            .with("RequestTime", timestamp)
            .with("ServerTime", now)
            .with("MaxAllowedSkewMilliseconds", MAX_SKEW.as_millis()));
    }
    Ok(())
}

impl<'a> Claim<'a> {
    /// `None` for an anonymous request.
    pub fn parse(headers: &'a HeaderMap, query: &'a Query<'_>) -> Result<Option<Self>> {
        let presigned = ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"].iter().any(|name| query.has(name));
        match headers.get(AUTHORIZATION).filter(|value| !value.is_empty()) {
            Some(_) if presigned => {
                Err(Code::InvalidArgument.because("A request may be signed in its header or its query, not in both."))
            }
            Some(value) => Self::from_header(value.to_str().unwrap_or_default(), headers).map(Some),
            None if presigned => Self::from_query(query, headers).map(Some),
            None => Ok(None),
        }
    }

    fn from_header(authorization: &'a str, headers: &'a HeaderMap) -> Result<Self> {
        let fields = match authorization.split_once(' ') {
            Some((ALGORITHM, fields)) => fields,
            _ => return Err(Code::InvalidArgument.because(format!("The authorization type must be {ALGORITHM}."))),
        };
        let (mut credential, mut signed_headers, mut signature) = (None, None, None);
        for field in fields.split(',') {
            match field.trim().split_once('=') {
                Some(("Credential", value)) if credential.is_none() => credential = Some(value),
                Some(("SignedHeaders", value)) if signed_headers.is_none() => signed_headers = Some(value),
                Some(("Signature", value)) if signature.is_none() => signature = Some(value),
                _ => return Err(malformed(false, "it has an unknown or repeated field")),
            }
        }
        let (Some(credential), Some(signed_headers), Some(signature)) = (credential, signed_headers, signature) else {
            return Err(malformed(false, "it needs Credential, SignedHeaders and Signature"));
        };
        let (timestamp, time) = signing_time(headers).ok_or_else(no_date)?;
        let payload = headers.get(CONTENT_SHA256).and_then(|value| value.to_str().ok()).ok_or_else(|| {
            Code::InvalidRequest.because("Missing required header for this request: x-amz-content-sha256.")
        })?;
        let (key_id, scope, region) =
            split_credential(credential, &timestamp).map_err(|cause| malformed(false, cause))?;
        Ok(Self { key_id, scope, region, timestamp, time, lifetime: None, signed_headers, payload, signature })
    }

    fn from_query(query: &'a Query<'_>, headers: &'a HeaderMap) -> Result<Self> {
        let field = |name| query.get(name).ok_or_else(|| malformed(true, &format!("it lacks {name}")));
        if field("X-Amz-Algorithm")? != ALGORITHM {
            return Err(malformed(true, &format!("X-Amz-Algorithm must be {ALGORITHM}")));
        }
        let timestamp = field("X-Amz-Date")?;
        let time = parse_timestamp(timestamp).ok_or_else(|| malformed(true, "X-Amz-Date must be yyyyMMddTHHmmssZ"))?;
        let lifetime = field("X-Amz-Expires")?.parse().ok().map(Duration::from_secs);
        if lifetime.is_none_or(|lifetime| lifetime > MAX_LIFETIME) {
            return Err(malformed(true, "X-Amz-Expires must be between 0 and 604800 seconds"));
        }
        let (key_id, scope, region) =
            split_credential(field("X-Amz-Credential")?, timestamp).map_err(|cause| malformed(true, cause))?;
        let payload = query
            .get_ignoring_case(CONTENT_SHA256)
            .or_else(|| headers.get(CONTENT_SHA256)?.to_str().ok())
            .unwrap_or("UNSIGNED-PAYLOAD");
        let (signed_headers, signature) = (field("X-Amz-SignedHeaders")?, field("X-Amz-Signature")?);
        Ok(Self {
            key_id,
            scope,
            region,
            timestamp: timestamp.into(),
            time,
            lifetime,
            signed_headers,
            payload,
            signature,
        })
    }

    /// Its policy says when it expires, and is all that it signs.
    pub fn from_form(algorithm: &str, credential: &'a str, timestamp: &'a str, signature: &'a str) -> Result<Self> {
        let invalid = |cause: &str| Code::InvalidArgument.because(format!("The form is malformed; {cause}."));
        if algorithm != ALGORITHM {
            return Err(invalid(&format!("x-amz-algorithm must be {ALGORITHM}")));
        }
        let time = parse_timestamp(timestamp).ok_or_else(|| invalid("x-amz-date must be yyyyMMddTHHmmssZ"))?;
        let (key_id, scope, region) = split_credential(credential, timestamp).map_err(invalid)?;
        let timestamp = timestamp.into();
        Ok(Self { key_id, scope, region, timestamp, time, lifetime: None, signed_headers: "", payload: "", signature })
    }

    pub fn is_presigned(&self) -> bool {
        self.lifetime.is_some()
    }

    pub fn check_time(&self, now: Time) -> Result<()> {
        match self.lifetime {
            None => check_skew(&self.timestamp, self.time, now),
            Some(_) if self.time > now + MAX_SKEW => {
                Err(Code::AccessDenied.because("Request is not valid yet").with("ServerTime", now))
            }
            Some(lifetime) if now > self.time + lifetime => Err(expired(self.time + lifetime, now)),
            _ => Ok(()),
        }
    }

    /// The error names the right region, which clients then retry with.
    pub fn check_region(&self, region: &str) -> Result<()> {
        if self.region == region {
            return Ok(());
        }
        let cause = format!("the region '{}' is wrong; expecting '{region}'", self.region);
        Err(malformed(self.is_presigned(), &cause).with("Region", region).header("x-amz-bucket-region", region))
    }
}

/// Into the key's id, the scope and the region.
fn split_credential<'a>(credential: &'a str, timestamp: &str) -> Result<(&'a str, &'a str, &'a str), &'static str> {
    let mut parts = credential.rsplitn(5, '/');
    let [Some("aws4_request"), Some(service), Some(region), Some(date), Some(key_id)] = [(); 5].map(|()| parts.next())
    else {
        return Err("the credential must be KEY/yyyyMMdd/REGION/s3/aws4_request");
    };
    if service != "s3" {
        return Err("the credential's service must be s3");
    }
    if timestamp.get(..8) != Some(date) {
        return Err("the credential's date is not the date of the request");
    }
    Ok((key_id, &credential[key_id.len() + 1..], region))
}

pub fn signing_time(headers: &HeaderMap) -> Option<(Cow<'_, str>, Time)> {
    let text = headers.get("x-amz-date").or_else(|| headers.get(DATE))?.to_str().ok()?;
    if let Some(time) = parse_timestamp(text) {
        return Some((text.into(), time));
    }
    // botocore writes the zone of a Date header as a number.
    let time: SystemTime = httpdate::parse_http_date(&text.replace("-0000", "GMT").replace("+0000", "GMT")).ok()?;
    let timestamp = humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "");
    Some((timestamp.into(), time.into()))
}

fn parse_timestamp(text: &str) -> Option<Time> {
    let &[y0, y1, y2, y3, m0, m1, d0, d1, b'T', h0, h1, n0, n1, s0, s1, b'Z'] = text.as_bytes() else { return None };
    let spelt = [y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1, b'T', h0, h1, b':', n0, n1, b':', s0, s1, b'Z'];
    humantime::parse_rfc3339(str::from_utf8(&spelt).ok().filter(|spelt| spelt.is_ascii())?).ok().map(Time::from)
}
