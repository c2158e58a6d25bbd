//! The conditions of a policy's statements.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;

use super::json::Json;
use super::pattern;

/// Something about a request that a condition can test.
#[derive(Clone, Debug, PartialEq)]
pub enum Fact {
    SourceIp,
    SecureTransport,
    TlsVersion,
    /// In seconds since 1970.
    Now,
    UserId,
    SignatureVersion,
    AuthType,
    VersionId,
    CopySource,
    /// Whether the request makes an object, and not just a part or an upload.
    CreatesObject,
    /// A parameter of a listing.
    Parameter(&'static str),
    Header(&'static str),
    RequestTag(String),
    RequestTagKeys,
    ExistingTag(String),
}

/// Gives the values of a fact: none if the request lacks it.
pub trait Facts {
    fn get(&self, fact: &Fact) -> Vec<Cow<'_, str>>;
}

#[rustfmt::skip]
const HEADERS: &[&str] = &[
    "if-match", "if-none-match", "x-amz-acl", "x-amz-content-sha256", "x-amz-grant-full-control", "x-amz-grant-read",
    "x-amz-grant-read-acp", "x-amz-grant-write", "x-amz-grant-write-acp", "x-amz-metadata-directive",
    "x-amz-server-side-encryption", "x-amz-server-side-encryption-customer-algorithm", "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

impl Fact {
    fn parse(key: &str) -> Option<Self> {
        let (name, tag) = key.split_once('/').map_or((key, None), |(name, tag)| (name, Some(tag.to_owned())));
        Some(match (&*name.to_ascii_lowercase(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Fact::ExistingTag(tag),
            ("s3:requestobjecttag", Some(tag)) => Fact::RequestTag(tag),
            (_, Some(_)) => return None,
            ("aws:sourceip", _) => Fact::SourceIp,
            ("aws:securetransport", _) => Fact::SecureTransport,
            ("aws:currenttime" | "aws:epochtime", _) => Fact::Now,
            ("aws:userid", _) => Fact::UserId,
            ("aws:referer", _) => Fact::Header("referer"),
            ("aws:useragent", _) => Fact::Header("user-agent"),
            ("s3:tlsversion", _) => Fact::TlsVersion,
            ("s3:signatureversion", _) => Fact::SignatureVersion,
            ("s3:authtype", _) => Fact::AuthType,
            ("s3:versionid", _) => Fact::VersionId,
            ("s3:x-amz-copy-source", _) => Fact::CopySource,
            ("s3:objectcreationoperation", _) => Fact::CreatesObject,
            ("s3:prefix", _) => Fact::Parameter("prefix"),
            ("s3:delimiter", _) => Fact::Parameter("delimiter"),
            ("s3:max-keys", _) => Fact::Parameter("max-keys"),
            ("s3:requestobjecttagkeys", _) => Fact::RequestTagKeys,
            (other, _) => Fact::Header(HEADERS.iter().find(|header| other.strip_prefix("s3:") == Some(header))?),
        })
    }
}

/// Passes if a value agrees with any of the policy's.
#[derive(Debug)]
enum Test {
    Equals(Vec<String>),
    /// In lower case.
    EqualsIgnoringCase(Vec<String>),
    Like(Vec<String>),
    /// The outcomes of the comparison that pass.
    Compares(&'static [Ordering], Vec<f64>),
    Within(Vec<IpNet>),
    /// Tests whether the fact is missing, and not its values.
    Null(Vec<bool>),
}

#[derive(Debug)]
pub struct Condition {
    pub fact: Fact,
    test: Test,
    negated: bool,
    /// Whether every value of the fact must pass, or one.
    for_all: bool,
    if_exists: bool,
}

fn each<T>(values: &[String], kind: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Vec<T>, String> {
    values.iter().map(|value| parse(value).ok_or_else(|| format!("{value:.64} is not {kind}"))).collect()
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn seconds(text: &str) -> Option<f64> {
    let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
    time.map(|time| time.as_second() as f64).ok().or_else(|| number(text))
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

impl Test {
    /// `operator` is without its qualifier, its `Not` and its `IfExists`.
    fn parse(operator: &str, fact: &Fact, values: Vec<String>) -> Result<Option<Self>, String> {
        use Ordering::*;
        let switches = || each(&values, "true or false", |value| value.to_ascii_lowercase().parse::<bool>().ok());
        let (is_time, is_address) = (*fact == Fact::Now, *fact == Fact::SourceIp);
        let comparison = operator.strip_prefix("Numeric").or(operator.strip_prefix("Date").filter(|_| is_time));
        let passing: &[Ordering] = match (operator, comparison) {
            ("Null", _) => return Ok(Some(Test::Null(switches()?))),
            ("IpAddress", _) if is_address => return Ok(Some(Test::Within(each(&values, "an IP range", network)?))),
            _ if is_address => return Ok(None),
            (_, Some("Equals")) => &[Equal],
            (_, Some("LessThan")) => &[Less],
            (_, Some("LessThanEquals")) => &[Less, Equal],
            (_, Some("GreaterThan")) => &[Greater],
            (_, Some("GreaterThanEquals")) => &[Greater, Equal],
            _ if is_time => return Ok(None),
            ("StringEquals", _) => return Ok(Some(Test::Equals(values))),
            ("StringLike", _) => return Ok(Some(Test::Like(values))),
            ("StringEqualsIgnoreCase", _) => {
                return Ok(Some(Test::EqualsIgnoringCase(values.iter().map(|value| value.to_lowercase()).collect())));
            }
            ("Bool", _) => return Ok(Some(Test::Equals(switches()?.iter().map(bool::to_string).collect()))),
            _ => return Ok(None),
        };
        let bounds = if is_time { each(&values, "a date", seconds) } else { each(&values, "a number", number) };
        Ok(Some(Test::Compares(passing, bounds?)))
    }

    fn passes(&self, value: &str) -> bool {
        match self {
            Test::Equals(texts) => texts.iter().any(|text| text == value),
            Test::EqualsIgnoringCase(texts) => texts.contains(&value.to_lowercase()),
            Test::Like(patterns) => patterns.iter().any(|pattern| pattern::matches(pattern, value)),
            Test::Compares(passing, bounds) => number(value).is_some_and(|value| {
                bounds.iter().filter_map(|bound| value.partial_cmp(bound)).any(|order| passing.contains(&order))
            }),
            Test::Within(ranges) => {
                value.parse().is_ok_and(|ip: IpAddr| ranges.iter().any(|range| range.contains(&ip)))
            }
            Test::Null(_) => false,
        }
    }
}

impl Condition {
    /// Reads a statement's `Condition`, all of whose parts must hold.
    pub fn parse_all(block: Json) -> Result<Vec<Self>, String> {
        let mut conditions = Vec::new();
        for (operator, tests) in block.into_map("Condition")? {
            let tests = tests.into_map("each operator of a Condition")?;
            if tests.is_empty() {
                return Err(format!("the operator {operator:.64} has no key"));
            }
            for (key, values) in tests {
                conditions.push(Self::parse(&operator, &key, values.into_texts("a condition's value")?)?);
            }
        }
        Ok(conditions)
    }

    fn parse(operator: &str, key: &str, values: Vec<String>) -> Result<Self, String> {
        let fact = Fact::parse(key).ok_or_else(|| format!("the condition key {key:.64} is not supported"))?;
        let unsupported = || format!("the operator {operator:.64} is not supported for {key:.64}");
        let (qualifier, name) = operator.split_once(':').map_or((None, operator), |(first, name)| (Some(first), name));
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let positive = match name {
            "NotIpAddress" | "StringNotEquals" | "StringNotEqualsIgnoreCase" | "StringNotLike" => {
                name.replace("Not", "")
            }
            "NumericNotEquals" | "DateNotEquals" => name.replace("Not", ""),
            "Null" if if_exists || qualifier.is_some() => return Err(unsupported()),
            _ => name.to_owned(),
        };
        let negated = positive != name;
        let for_all = match qualifier {
            // So a negated test holds when the fact is missing.
            None => negated,
            Some("ForAllValues") => true,
            Some("ForAnyValue") => false,
            Some(_) => return Err(unsupported()),
        };
        let test = Test::parse(&positive, &fact, values)?.ok_or_else(unsupported)?;
        Ok(Self { fact, test, negated, for_all, if_exists })
    }

    pub fn holds(&self, values: &[Cow<'_, str>]) -> bool {
        let passes = |value: &Cow<'_, str>| self.test.passes(value) != self.negated;
        match &self.test {
            Test::Null(wanted) => wanted.contains(&values.is_empty()),
            _ if self.if_exists && values.is_empty() => true,
            _ if self.for_all => values.iter().all(passes),
            _ => values.iter().any(passes),
        }
    }

    /// Whether only known keys, or a network of moderate size, can meet it. The sizes are AWS's.
    pub fn excludes_the_public(&self) -> bool {
        let is_narrow = |range: &IpNet| range.prefix_len() >= if range.addr().is_ipv4() { 8 } else { 32 };
        match (&self.fact, &self.test) {
            _ if self.negated || self.for_all || self.if_exists => false,
            (Fact::SourceIp, Test::Within(ranges)) => ranges.iter().all(is_narrow),
            (Fact::UserId, Test::Equals(ids)) => !ids.iter().any(|id| id == super::ANONYMOUS),
            _ => false,
        }
    }
}
