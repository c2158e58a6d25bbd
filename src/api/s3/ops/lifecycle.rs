//! A bucket's lifecycle configuration.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::response::Response;
use http::StatusCode;

use crate::api::s3::call::Call;
use crate::api::s3::error::{Code, Result, S3Error, not_implemented};
use crate::api::s3::payload::Unread;
use crate::api::s3::xml::{Element, Xml};
use crate::api::s3::{headers, retention, tags, target};
use crate::env::Time;
use crate::model::Bucket;
use crate::model::lifecycle::{Expiration, Filter, NoncurrentExpiration, Rule, next_midnight};

/// AWS's limits.
const MOST_RULES: usize = 1000;
const LONGEST_ID: usize = 255;
const MOST_KEPT: u32 = 100;
const MOST_DAYS: u32 = i32::MAX as u32;

const TRANSITIONS: [&str; 2] = ["Transition", "NoncurrentVersionTransition"];
const TESTS: [&str; 4] = ["Prefix", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let bucket = call.authorise().await?;
    if bucket.lifecycle.is_empty() {
        return Err(Code::NoSuchLifecycleConfiguration.with("BucketName", &call.target.bucket));
    }
    let mut xml = Xml::new("LifecycleConfiguration");
    for rule in &bucket.lifecycle {
        xml.element("Rule", |xml| write_rule(rule, xml));
    }
    Ok(with_transition_size(xml.into_response()))
}

pub async fn put(call: &Call<'_>, body: Unread) -> Result<Response> {
    let bucket = call.authorise().await?;
    set(call, &bucket, parse_rules(&body.document(call).await?)?).await?;
    Ok(with_transition_size(headers::empty(StatusCode::OK)))
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    set(call, &*call.authorise().await?, Vec::new()).await?;
    Ok(headers::empty(StatusCode::NO_CONTENT))
}

/// Terraform waits until it reads back this default.
fn with_transition_size(mut response: Response) -> Response {
    headers::set(response.headers_mut(), "x-amz-transition-default-minimum-object-size", "all_storage_classes_128K");
    response
}

async fn set(call: &Call<'_>, bucket: &Bucket, rules: Vec<Rule>) -> Result<()> {
    let set = |bucket: &mut Bucket| {
        bucket.lifecycle = rules.clone();
        Ok(())
    };
    Ok(call.model.catalog.configure(bucket.id, set).await.map(drop)?)
}

fn invalid(problem: impl Into<String>) -> S3Error {
    Code::InvalidArgument.because(problem.into())
}

fn parse_rules(document: &[u8]) -> Result<Vec<Rule>> {
    let elements = Element::parse(document, "LifecycleConfiguration")?.children;
    if !(1..=MOST_RULES).contains(&elements.len()) {
        return Err(Code::MalformedXML.because(format!("A configuration must have 1 to {MOST_RULES} rules.")));
    }
    let mut rules: Vec<_> = elements.iter().map(parse_rule).collect::<Result<_>>()?;
    let mut ids = BTreeSet::new();
    if !rules.iter().filter(|rule| !rule.id.is_empty()).all(|rule| ids.insert(rule.id.clone())) {
        return Err(invalid("Two rules have the same ID."));
    }
    let unused = (1..).map(|number| format!("rule-{number}")).filter(|id| !ids.contains(id));
    rules.iter_mut().filter(|rule| rule.id.is_empty()).zip(unused).for_each(|(rule, id)| rule.id = id);
    Ok(rules)
}

fn parse_rule(element: &Element) -> Result<Rule> {
    if element.name != "Rule" {
        return Err(element.unexpected());
    }
    if let Some(transition) = TRANSITIONS.iter().find_map(|name| element.child(name)) {
        transition.child("Date").map(parse_midnight).transpose()?;
        return Err(not_implemented("A transition to another storage class"));
    }
    let [id, expiration, noncurrent, abort, ..] = element.allow_only([
        "ID",
        "Expiration",
        "NoncurrentVersionExpiration",
        "AbortIncompleteMultipartUpload",
        "Status",
        "Prefix",
        "Filter",
    ])?;
    let rule = Rule {
        id: id.map(|id| id.text.clone()).unwrap_or_default(),
        enabled: element.required("Status")?.switch("Enabled", "Disabled")?,
        filter: parse_filter(element)?,
        expiration: expiration.map(parse_expiration).transpose()?,
        noncurrent: noncurrent.map(parse_noncurrent).transpose()?,
        abort_days: abort.map(|abort| parse_days(abort.required("DaysAfterInitiation")?)).transpose()?,
    };
    let Filter { tags, larger_than, smaller_than, .. } = &rule.filter;
    let looks_at_objects = !tags.is_empty() || larger_than.or(*smaller_than).is_some();
    if rule.id.chars().count() > LONGEST_ID {
        Err(invalid(format!("A rule's ID may have at most {LONGEST_ID} characters.")))
    } else if expiration.or(noncurrent).or(abort).is_none() {
        Err(Code::InvalidRequest.because("A rule needs at least one action."))
    } else if looks_at_objects && (abort.is_some() || rule.expiration == Some(Expiration::LoneMarkers(true))) {
        Err(Code::InvalidRequest.because("Uploads and delete markers can be filtered only by prefix."))
    } else {
        Ok(rule)
    }
}

/// What is not understood is refused: a filter that was ignored would delete too much.
fn parse_filter(rule: &Element) -> Result<Filter> {
    let tests = match (rule.child("Prefix"), rule.child("Filter").map(|filter| &filter.children[..])) {
        (None, None) => &[][..],
        (Some(prefix), None) => std::slice::from_ref(prefix),
        (None, Some([and])) if and.name == "And" => &and.children,
        (None, Some(tests @ ([] | [_]))) => tests,
        _ => {
            return Err(
                Code::MalformedXML.because("A rule has one Prefix or one Filter, with And around several tests.")
            );
        }
    };
    let is_repeated = |test: &Element| test.name != "Tag" && tests.iter().filter(|t| t.name == test.name).count() > 1;
    if let Some(wrong) = tests.iter().find(|test| !TESTS.contains(&&*test.name) || is_repeated(test)) {
        return Err(wrong.unexpected());
    }
    let groups = rule.child("Filter").into_iter().flat_map(|filter| [Some(filter), filter.child("And")]).flatten();
    let with_text = groups.filter(|group| !group.text.trim().is_empty());
    let nested = tests.iter().filter(|test| test.name != "Tag").flat_map(|test| &test.children);
    if let Some(wrong) = with_text.chain(nested).next() {
        return Err(wrong.unexpected());
    }
    let test = |name| tests.iter().find(|test| test.name == name);
    let filter = Filter {
        prefix: test("Prefix").map(|prefix| prefix.text.clone()),
        tags: tags::from_elements(tests.iter().filter(|test| test.name == "Tag"), tags::MOST_ON_OBJECT)?,
        larger_than: test("ObjectSizeGreaterThan").map(Element::value).transpose()?,
        smaller_than: test("ObjectSizeLessThan").map(Element::value).transpose()?,
        is_bare_prefix: rule.child("Prefix").is_some(),
    };
    target::check_key(filter.prefix.as_deref().unwrap_or_default())?;
    if filter.larger_than.zip(filter.smaller_than).is_some_and(|(least, most)| least >= most) {
        return Err(invalid("ObjectSizeGreaterThan must be less than ObjectSizeLessThan."));
    }
    Ok(filter)
}

fn parse_days(days: &Element) -> Result<u32> {
    days.count(MOST_DAYS, Code::InvalidArgument)
}

fn parse_midnight(date: &Element) -> Result<Time> {
    let time = date.parsed(retention::parse_date)?;
    let is_midnight = next_midnight(time, Duration::from_hours(24)) == time;
    if is_midnight { Ok(time) } else { Err(invalid("A Date must be at midnight UTC.")) }
}

fn parse_expiration(expiration: &Element) -> Result<Expiration> {
    const MARKERS: &str = "ExpiredObjectDeleteMarker";
    // Some clients spell out the default beside the setting that they mean.
    let is_default = |setting: &&Element| setting.name == MARKERS && setting.text.trim() == "false";
    let settings: Vec<_> = expiration.children.iter().filter(|setting| !is_default(setting)).collect();
    match settings[..] {
        [days] if days.name == "Days" => parse_days(days).map(Expiration::Days),
        [date] if date.name == "Date" => parse_midnight(date).map(Expiration::Date),
        [markers] if markers.name == MARKERS => markers.value().map(Expiration::LoneMarkers),
        [] if !expiration.children.is_empty() => Ok(Expiration::LoneMarkers(false)),
        _ => Err(Code::MalformedXML.because(format!("An Expiration needs one of Days, Date and {MARKERS}."))),
    }
}

fn parse_noncurrent(noncurrent: &Element) -> Result<NoncurrentExpiration> {
    let [_, kept] = noncurrent.allow_only(["NoncurrentDays", "NewerNoncurrentVersions"])?;
    let kept = kept.map(|kept| kept.count(MOST_KEPT, Code::InvalidArgument)).transpose()?;
    Ok(NoncurrentExpiration { days: parse_days(noncurrent.required("NoncurrentDays")?)?, kept })
}

fn write_rule(rule: &Rule, xml: &mut Xml) {
    xml.text("ID", &rule.id);
    write_filter(&rule.filter, xml);
    xml.text("Status", if rule.enabled { "Enabled" } else { "Disabled" });
    if let Some(expiration) = rule.expiration {
        xml.element("Expiration", |xml| {
            match expiration {
                Expiration::Days(days) => xml.value("Days", days),
                Expiration::Date(date) => xml.value("Date", date),
                Expiration::LoneMarkers(removed) => xml.value("ExpiredObjectDeleteMarker", removed),
            };
        });
    }
    if let Some(NoncurrentExpiration { days, kept }) = rule.noncurrent {
        xml.element("NoncurrentVersionExpiration", |xml| {
            xml.value("NoncurrentDays", days).optional("NewerNoncurrentVersions", kept);
        });
    }
    if let Some(days) = rule.abort_days {
        xml.element("AbortIncompleteMultipartUpload", |xml| _ = xml.value("DaysAfterInitiation", days));
    }
}

fn write_filter(Filter { prefix, tags, larger_than, smaller_than, is_bare_prefix }: &Filter, xml: &mut Xml) {
    let write_tests = |xml: &mut Xml| {
        xml.optional("Prefix", prefix.as_ref());
        tags::write(tags, xml);
        xml.optional("ObjectSizeGreaterThan", *larger_than).optional("ObjectSizeLessThan", *smaller_than);
    };
    if *is_bare_prefix {
        write_tests(xml);
    } else if prefix.iter().len() + tags.len() + larger_than.iter().len() + smaller_than.iter().len() > 1 {
        xml.element("Filter", |xml| _ = xml.element("And", write_tests));
    } else {
        xml.element("Filter", write_tests);
    }
}
