//! Times as operators and their scripts read them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::env::Time;

/// RFC 3339 in UTC, to the second.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Timestamp(String);

impl From<Time> for Timestamp {
    fn from(time: Time) -> Self {
        Self(humantime::format_rfc3339_seconds(time.into()).to_string())
    }
}

impl std::fmt::Display for Timestamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
