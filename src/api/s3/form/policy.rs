//! A form's policy: what its signer allows the browser to send.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Form;
use crate::api::s3::error::{Code, Result, S3Error};
use crate::env::Time;
use crate::model::access::Json;

struct Policy {
    expires: Time,
    conditions: Vec<Condition>,
    sizes: RangeInclusive<u64>,
}

struct Condition {
    /// In lower case.
    field: String,
    value: String,
    is_prefix: bool,
}

impl Condition {
    fn holds(&self, value: &str) -> bool {
        match (self.is_prefix, &*self.field) {
            (false, _) => value == self.value,
            // A browser heeds the last type of a list.
            (true, "content-type") => value.split(',').all(|one| one.trim().starts_with(&self.value)),
            (true, _) => value.starts_with(&self.value),
        }
    }
}

impl Policy {
    fn parse(encoded: &str) -> Result<Self, String> {
        let encoded: String = encoded.split_ascii_whitespace().collect();
        let document = STANDARD.decode(encoded).map_err(|_| "it is not in Base64")?;
        let mut fields = Json::parse(&document)?.into_map("it")?;
        let expiration = fields.remove("expiration").ok_or("it has no expiration")?.into_text("expiration")?;
        let expires = expiration.parse::<jiff::Timestamp>().ok().filter(|_| expiration.contains('T'));
        let expires = expires.ok_or("its expiration is not of the form 2030-01-31T12:00:00Z")?;
        let expires = Time(expires.as_microsecond().try_into().unwrap_or(0));
        let mut policy = Self { expires, conditions: Vec::new(), sizes: 0..=u64::MAX };
        let conditions = fields.remove("conditions").ok_or("it has no conditions")?.into_list("conditions")?;
        conditions.into_iter().try_for_each(|condition| policy.add(condition)).map(|()| policy)
    }

    fn add(&mut self, condition: Json) -> Result<(), String> {
        if let Json::Map(fields) = condition {
            if fields.is_empty() {
                return Err("a condition is empty".into());
            }
            for (field, value) in fields {
                let (field, value) = (field.to_lowercase(), value.into_text("a condition's value")?);
                self.conditions.push(Condition { field, value, is_prefix: false });
            }
            return Ok(());
        }
        let parts = <[String; 3]>::try_from(condition.into_texts("each part of a condition")?);
        let [operator, subject, value] = parts.map_err(|_| "a condition must have three parts")?;
        match (&*operator.to_lowercase(), subject.strip_prefix('$')) {
            ("content-length-range", _) => {
                let (Ok(least), Ok(most)) = (subject.parse::<u64>(), value.parse::<u64>()) else {
                    return Err("content-length-range takes two numbers of bytes".into());
                };
                self.sizes = least.max(*self.sizes.start())..=most.min(*self.sizes.end());
            }
            (operator @ ("eq" | "starts-with"), Some(field)) => {
                self.conditions.push(Condition { field: field.to_lowercase(), value, is_prefix: operator != "eq" });
            }
            _ => return Err(format!("the condition {operator:.64} on {subject:.64} is unknown")),
        }
        Ok(())
    }
}

/// The fields that need no condition. A checksum can only make the upload fail.
fn is_free(field: &str) -> bool {
    matches!(field, "policy" | "awsaccesskeyid" | "signature" | "x-amz-signature")
        || field.starts_with("x-ignore-")
        || field.starts_with("x-amz-checksum-")
}

fn violated(cause: String) -> S3Error {
    Code::AccessDenied.because(format!("Invalid according to Policy: {cause}."))
}

impl Form {
    /// Returns the sizes that the file may have. `bucket` is the one in the URL, whatever a field says.
    pub fn check_policy(&self, bucket: &str, now: Time) -> Result<RangeInclusive<u64>> {
        let Some(encoded) = self.field("policy") else { return Ok(0..=u64::MAX) };
        let invalid = |cause| Code::InvalidPolicyDocument.because(format!("Invalid Policy: {cause}."));
        let policy = Policy::parse(encoded).map_err(invalid)?;
        if now > policy.expires {
            return Err(violated("Policy expired".into()));
        }
        for condition in &policy.conditions {
            let value = if condition.field == "bucket" { Some(bucket) } else { self.field(&condition.field) };
            if !condition.holds(value.unwrap_or_default()) {
                return Err(violated(format!("Policy Condition failed for ${:.64}", condition.field)));
            }
        }
        let named: BTreeSet<_> = policy.conditions.iter().map(|condition| &*condition.field).collect();
        let mut sent = self.fields().map(|(name, _)| name).chain(["bucket"]);
        match sent.find(|name| !is_free(name) && !named.contains(name)) {
            Some(name) => Err(violated(format!("Extra input fields: {name:.64}"))),
            None => Ok(policy.sizes),
        }
    }
}
