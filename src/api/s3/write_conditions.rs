//! Conditions on a write or a delete. The model judges them, in one step with the write.

use http::HeaderMap;

use super::error::{Code, Result, not_implemented};
use super::xml::Element;
use super::{headers, retention};
use crate::env::Time;
use crate::model::{Condition, ETag};

pub const SIZE: &str = "x-amz-if-match-size";
pub const MODIFIED: &str = "x-amz-if-match-last-modified-time";

/// An ETag that is weak, or not one of ours, matches nothing.
fn matching(etags: Option<&str>, size: Option<u64>, modified_second: Option<Time>) -> Condition {
    if (etags, size, modified_second) == (None, None, None) {
        return Condition::Always;
    }
    let etags =
        etags.filter(|etags| etags.trim() != "*").map(|etags| etags.split(',').filter_map(ETag::parse).collect());
    Condition::Present { etags, size, modified_second }
}

fn parse_time(text: &str) -> Option<Time> {
    httpdate::parse_http_date(text).ok().map(Time::from).or_else(|| retention::parse_date(text))
}

pub fn from_headers(sent: &HeaderMap) -> Result<Condition> {
    let size = headers::parsed(sent, SIZE, |digits| digits.parse().ok())?;
    let present = matching(headers::text(sent, "if-match")?, size, headers::parsed(sent, MODIFIED, parse_time)?);
    match (headers::text(sent, "if-none-match")?, present) {
        (None, present) => Ok(present),
        (Some("*"), Condition::Always) => Ok(Condition::Absent),
        (Some("*"), _) => Err(Code::InvalidRequest.because("A write cannot have both If-Match and If-None-Match.")),
        (Some(_), _) => Err(not_implemented("If-None-Match on a write with any value but *")),
    }
}

/// From an `Object` of DeleteObjects. Some clients send an empty element for what they do not use.
pub fn from_xml(object: &Element) -> Result<Condition> {
    let given = |name| object.child(name).filter(|child| !child.text.is_empty());
    let modified = given("LastModifiedTime").map(|time| time.parsed(parse_time)).transpose()?;
    Ok(matching(given("ETag").map(|etag| &*etag.text), given("Size").map(Element::value).transpose()?, modified))
}
