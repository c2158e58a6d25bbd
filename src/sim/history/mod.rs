//! What clients asked and were told, and whether the promises allow it.
//!
//! It knows nothing of the simulation: a history can also be read from a file of JSON lines.

mod linear;
mod listing;
mod tests;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    /// It never takes effect.
    Refused,
    /// It may take effect, at any time after its start.
    Unknown,
    /// Its condition was false.
    Unmet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    Absent,
    Present,
    Matches(String),
}

/// One page of a listing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Page {
    pub prefix: String,
    pub delimiter: String,
    pub after: String,
    /// Keys with their values, and common prefixes with none.
    pub entries: Vec<(String, Option<String>)>,
    pub truncated: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum Request {
    Put {
        key: String,
        value: String,
        #[serde(rename = "if", skip_serializing_if = "Option::is_none")]
        condition: Option<Condition>,
    },
    Delete {
        key: String,
        #[serde(rename = "if", skip_serializing_if = "Option::is_none")]
        condition: Option<Condition>,
    },
    Get {
        key: String,
        value: Option<String>,
    },
    List(Page),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    #[serde(flatten)]
    pub request: Request,
    pub start: u64,
    pub end: u64,
    pub outcome: Outcome,
}

impl std::fmt::Display for Operation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&serde_json::to_string(self).unwrap())
    }
}

pub fn parse(lines: &str) -> Result<Vec<Operation>, String> {
    let filled = lines.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    filled.map(|(line, number)| serde_json::from_str(line).map_err(|error| format!("line {number}: {error}"))).collect()
}

/// Every key is absent at the start. A search that gives up is an error too.
pub fn check(history: &[Operation]) -> Result<(), String> {
    let (mut by_key, mut pages) = (BTreeMap::<&str, Vec<&Operation>>::new(), Vec::new());
    for operation in history {
        match (&operation.request, operation.outcome) {
            _ if operation.end < operation.start => return Err(format!("this ends before it starts: {operation}")),
            (_, Outcome::Refused) | (Request::Get { .. } | Request::List(_), Outcome::Unknown) => {}
            (Request::List(page), _) => pages.push((operation, page)),
            (Request::Put { key, .. } | Request::Delete { key, .. } | Request::Get { key, .. }, _) => {
                by_key.entry(key).or_default().push(operation);
            }
        }
    }
    for (key, operations) in &mut by_key {
        operations.sort_by_key(|operation| operation.start);
        linear::check(operations).map_err(|why| format!("key {key:?} {why}"))?;
    }
    let timelines = by_key.iter().map(|(&key, operations)| (key, listing::Timeline::new(operations))).collect();
    pages.into_iter().try_for_each(|(operation, page)| {
        listing::check(&timelines, operation, page).map_err(|why| format!("a listing {why}:\n{operation}"))
    })
}
