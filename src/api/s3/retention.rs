//! How a version's lock is spelt in headers and in XML.

use http::HeaderMap;

use super::error::{Code, Result};
use super::headers;
use crate::env::Time;
use crate::model::{LockMode, Protection, Retention};

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";
pub const HEADERS: [&str; 3] = [MODE, UNTIL, LEGAL_HOLD];

pub fn mode_name(mode: LockMode) -> &'static str {
    match mode {
        LockMode::Governance => "GOVERNANCE",
        LockMode::Compliance => "COMPLIANCE",
    }
}

pub fn parse_mode(text: &str) -> Option<LockMode> {
    [LockMode::Governance, LockMode::Compliance].into_iter().find(|&mode| mode_name(mode) == text)
}

pub fn hold_name(held: bool) -> &'static str {
    if held { "ON" } else { "OFF" }
}

pub fn parse_hold(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|&held| hold_name(held) == text)
}

/// ISO 8601 with an offset. It is cut to the millisecond, so that a client can send back the date that it was shown.
pub fn parse_date(text: &str) -> Option<Time> {
    let millis = u64::try_from(text.parse::<jiff::Timestamp>().ok()?.as_millisecond()).ok()?;
    Some(Time(millis.checked_mul(1000)?))
}

pub fn in_future(mode: LockMode, until: Time, now: Time) -> Result<Retention> {
    if until <= now {
        return Err(Code::InvalidArgument.because("The retain-until date must be in the future."));
    }
    Ok(Retention { mode, until })
}

pub fn from_headers(headers: &HeaderMap, now: Time) -> Result<Protection> {
    let retention = match (headers::parsed(headers, MODE, parse_mode)?, headers::parsed(headers, UNTIL, parse_date)?) {
        (None, None) => None,
        (Some(mode), Some(until)) => Some(in_future(mode, until, now)?),
        _ => return Err(Code::InvalidArgument.because(format!("{MODE} and {UNTIL} must come together."))),
    };
    Ok(Protection { retention, legal_hold: headers::parsed(headers, LEGAL_HOLD, parse_hold)? })
}

pub fn to_headers(Protection { retention, legal_hold }: Protection, headers: &mut HeaderMap) {
    if let Some(Retention { mode, until }) = retention {
        headers::set(headers, MODE, mode_name(mode));
        headers::set(headers, UNTIL, until);
    }
    if let Some(held) = legal_hold {
        headers::set(headers, LEGAL_HOLD, hold_name(held));
    }
}
