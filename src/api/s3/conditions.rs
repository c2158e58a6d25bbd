//! Conditions on a read, and on the source of a copy (RFC 9110, section 13).

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, header};

use super::error::{Code, S3Error};
use crate::env::Time;

/// The headers that carry the four conditions.
pub struct Conditions {
    matches: HeaderName,
    none_match: HeaderName,
    modified_since: HeaderName,
    unmodified_since: HeaderName,
}

pub static ON_READ: Conditions = Conditions {
    matches: header::IF_MATCH,
    none_match: header::IF_NONE_MATCH,
    modified_since: header::IF_MODIFIED_SINCE,
    unmodified_since: header::IF_UNMODIFIED_SINCE,
};

pub static ON_COPY_SOURCE: Conditions = Conditions {
    matches: HeaderName::from_static("x-amz-copy-source-if-match"),
    none_match: HeaderName::from_static("x-amz-copy-source-if-none-match"),
    modified_since: HeaderName::from_static("x-amz-copy-source-if-modified-since"),
    unmodified_since: HeaderName::from_static("x-amz-copy-source-if-unmodified-since"),
};

/// Names the header whose condition does not hold.
#[derive(Debug, PartialEq)]
pub enum Unmet {
    Changed(&'static HeaderName),
    Unchanged(&'static HeaderName),
}

impl From<Unmet> for S3Error {
    fn from((Unmet::Changed(header) | Unmet::Unchanged(header)): Unmet) -> Self {
        Code::PreconditionFailed.with("Condition", header)
    }
}

/// What conditions are judged against.
#[derive(Clone, Copy)]
pub struct Validators<'a> {
    pub etag: &'a str,
    pub modified: Time,
}

impl Conditions {
    /// A condition on the ETag overrides its counterpart on the date. A date that cannot be read is ignored.
    pub fn judge(&'static self, headers: &HeaderMap, object: Validators<'_>) -> Result<(), Unmet> {
        let modified_after = |name| Some(seconds(object.modified) > date(headers.get(name)?.to_str().ok()?)?);
        match lists(headers, &self.matches, object.etag, false) {
            Some(false) => return Err(Unmet::Changed(&self.matches)),
            None if modified_after(&self.unmodified_since) == Some(true) => {
                return Err(Unmet::Changed(&self.unmodified_since));
            }
            _ => {}
        }
        match lists(headers, &self.none_match, object.etag, true) {
            Some(true) => Err(Unmet::Unchanged(&self.none_match)),
            None if modified_after(&self.modified_since) == Some(false) => Err(Unmet::Unchanged(&self.modified_since)),
            _ => Ok(()),
        }
    }
}

/// Whether `Range` applies: a client whose copy is out of date needs the whole object.
pub fn range_applies(headers: &HeaderMap, object: Validators<'_>) -> bool {
    headers.get(header::IF_RANGE).is_none_or(|value| {
        let value = value.to_str().unwrap_or_default();
        unquote(value) == unquote(object.etag) || date(value) == Some(seconds(object.modified))
    })
}

/// Clients send ETags with and without their quotes.
pub fn unquote(etag: &str) -> &str {
    etag.trim().trim_matches('"')
}

/// Whether the header's list has this ETag, or `None` without the header.
fn lists(headers: &HeaderMap, name: &HeaderName, etag: &str, allow_weak: bool) -> Option<bool> {
    let mut values = headers.get_all(name).iter().peekable();
    values.peek()?;
    let mut tags = values.flat_map(|value| value.to_str().unwrap_or_default().split(',')).map(str::trim);
    Some(tags.any(|tag| {
        tag == "*" || unquote(tag.strip_prefix("W/").filter(|_| allow_weak).unwrap_or(tag)) == unquote(etag)
    }))
}

fn date(text: &str) -> Option<u64> {
    Some(httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs())
}

/// HTTP dates have no fractions.
fn seconds(time: Time) -> u64 {
    time.since(Time(0)).as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: Validators = Validators { etag: "\"abc\"", modified: Time(10_500_000) };
    const BEFORE: &str = "Thu, 01 Jan 1970 00:00:09 GMT";
    const THEN: &str = "Thu, 01 Jan 1970 00:00:10 GMT";

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())).collect()
    }

    #[test]
    fn conditions_are_judged_in_the_order_that_aws_documents() {
        let cases: &[(&[(&str, &str)], u16)] = &[
            (&[], 200),
            (&[("if-match", "abc")], 200),
            (&[("if-match", "\"x\", \"abc\"")], 200),
            (&[("if-match", "*")], 200),
            (&[("if-match", "W/\"abc\"")], 412),
            (&[("if-match", "x"), ("if-none-match", "abc")], 412),
            (&[("if-match", "abc"), ("if-unmodified-since", BEFORE)], 200),
            (&[("if-unmodified-since", BEFORE)], 412),
            (&[("if-unmodified-since", THEN)], 200),
            (&[("if-none-match", "W/\"abc\"")], 304),
            (&[("if-none-match", "abc"), ("if-modified-since", BEFORE)], 304),
            (&[("if-none-match", "x"), ("if-modified-since", THEN)], 200),
            (&[("if-modified-since", THEN)], 304),
            (&[("if-modified-since", BEFORE)], 200),
            (&[("if-modified-since", "soon")], 200),
        ];
        for (sent, expected) in cases {
            let status = match ON_READ.judge(&headers(sent), OBJECT) {
                Ok(()) => 200,
                Err(Unmet::Unchanged(_)) => 304,
                Err(Unmet::Changed(_)) => 412,
            };
            assert_eq!(status, *expected, "{sent:?}");
        }
    }

    #[test]
    fn if_range_needs_an_exact_match() {
        for (value, applies) in [("\"abc\"", true), (THEN, true), ("W/\"abc\"", false), ("x", false), (BEFORE, false)] {
            assert_eq!(range_applies(&headers(&[("if-range", value)]), OBJECT), applies, "{value}");
        }
    }
}
