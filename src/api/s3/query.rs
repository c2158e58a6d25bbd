//! A request's query string, and S3's percent-encoding.

use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

use super::error::{Code, Result, invalid_argument};

/// What a signature encodes in a query: all but RFC 3986's unreserved characters.
pub const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The same for a path, and for keys in a listing.
pub const PATH: &AsciiSet = &COMPONENT.remove(b'/');

/// As many as there may be headers, which a presigned URL moves here.
const MAX_PARAMETERS: usize = 100;

/// Decoded names and values. A name without a value has an empty one.
#[derive(Debug, Default)]
pub struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

pub fn decode(text: &str) -> Result<Cow<'_, str>> {
    percent_decode_str(text).decode_utf8().map_err(|_| Code::InvalidURI.because("The URI is not valid UTF-8."))
}

/// In a query, unlike a path, a plus stands for a space.
pub fn decode_component(text: &str) -> Result<Cow<'_, str>> {
    if text.contains('+') { Ok(decode(&text.replace('+', " "))?.into_owned().into()) } else { decode(text) }
}

impl<'a> Query<'a> {
    pub fn parse(raw: &'a str) -> Result<Self> {
        let mut query = Self::default();
        for pair in raw.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = (decode_component(name)?, decode_component(value)?);
            // A signature does not cover the order of parameters, so their order must not matter.
            if query.get(&name).is_some_and(|earlier| earlier != value) {
                return Err(Code::InvalidArgument.because(format!("The parameter {name} has two values.")));
            }
            if query.0.len() == MAX_PARAMETERS {
                return Err(Code::InvalidURI.because(format!("A query may have at most {MAX_PARAMETERS} parameters.")));
            }
            query.0.push((name, value));
        }
        Ok(query)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(found, value)| (found == name).then_some(value))
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// For a header that was moved into the query, where it keeps whatever case it had.
    pub fn get_ignoring_case(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(found, value)| found.eq_ignore_ascii_case(name).then_some(value))
    }

    /// For parameters whose empty value means the same as their absence.
    pub fn non_empty(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.is_empty())
    }

    pub fn number<T: FromStr>(&self, name: &'static str) -> Result<Option<T>> {
        let invalid = |value| invalid_argument(name, value, "is not an integer within range");
        self.non_empty(name).map(|value| value.parse().map_err(|_| invalid(value))).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_decoded_once() {
        let query = Query::parse("uploads&&prefix=a+b%2B%2525&marker=5%").unwrap();
        assert_eq!(query.iter().collect::<Vec<_>>(), [("uploads", ""), ("prefix", "a b+%25"), ("marker", "5%")]);
    }

    #[test]
    fn ambiguous_or_oversized_queries_are_refused() {
        assert_eq!(Query::parse("a=1&a=2").unwrap_err().code(), Code::InvalidArgument);
        assert_eq!(Query::parse("a=%ff").unwrap_err().code(), Code::InvalidURI);
        assert_eq!(Query::parse(&"a&".repeat(MAX_PARAMETERS + 1)).unwrap_err().code(), Code::InvalidURI);
    }
}
