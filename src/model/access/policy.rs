//! Bucket policies. Whatever cannot be evaluated is refused when the policy is put.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::action::{Action, ELSEWHERE};
use super::condition::{Condition, Fact};
use super::json::Json;
use super::pattern;
use crate::model::AccessKey;

/// AWS's limit.
pub(super) const MAX_POLICY_BYTES: usize = 20 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Policy {
    /// As it was put.
    pub text: String,
    /// The name by which its resources call the bucket. They apply under the bucket's other names too.
    bucket: String,
    #[serde(skip)]
    statements: OnceLock<Option<Arc<[Statement]>>>,
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        (&self.text, &self.bucket) == (&other.text, &other.bucket)
    }
}

impl Eq for Policy {}

/// What a statement lists under a name such as `Action`, or under `NotAction`.
#[derive(Debug)]
struct Selection<T> {
    listed: Vec<T>,
    inverted: bool,
}

impl<T> Selection<T> {
    fn take(
        fields: &mut BTreeMap<String, Json>,
        name: &str,
        parse: impl FnOnce(Json) -> Result<Vec<T>, String>,
    ) -> Result<Self, String> {
        match (fields.remove(name), fields.remove(&format!("Not{name}"))) {
            (Some(listed), None) => Ok(Self { listed: parse(listed)?, inverted: false }),
            (None, Some(listed)) => Ok(Self { listed: parse(listed)?, inverted: true }),
            _ => Err(format!("it needs either {name} or Not{name}")),
        }
    }

    fn selects(&self, is_meant: impl FnMut(&T) -> bool) -> bool {
        self.listed.iter().any(is_meant) != self.inverted
    }
}

#[derive(Debug)]
pub(super) struct Statement {
    pub allows: bool,
    /// Key ids. `None` is everyone.
    principals: Selection<Option<String>>,
    actions: Selection<Action>,
    /// Patterns for `bucket` or `bucket/key`.
    resources: Selection<String>,
    pub conditions: Vec<Condition>,
}

impl Policy {
    pub fn parse(text: &str, bucket: &str) -> Result<Self, String> {
        if text.len() > MAX_POLICY_BYTES {
            return Err(format!("it is larger than {MAX_POLICY_BYTES} bytes"));
        }
        let statements = Some(parse_statements(text, bucket)?).into();
        Ok(Self { text: text.into(), bucket: bucket.into(), statements })
    }

    /// `None` if a newer release stored a policy that this one cannot evaluate.
    pub(super) fn statements(&self) -> Option<&[Statement]> {
        self.statements.get_or_init(|| parse_statements(&self.text, &self.bucket).ok()).as_deref()
    }

    pub(super) fn resource(&self, key: &str) -> String {
        if key.is_empty() { self.bucket.clone() } else { format!("{}/{key}", self.bucket) }
    }

    pub(super) fn is_public(&self) -> bool {
        let is_public = |statement: &Statement| {
            statement.allows
                && statement.principals.listed.contains(&None)
                && !statement.conditions.iter().any(Condition::excludes_the_public)
        };
        self.statements().is_none_or(|statements| statements.iter().any(is_public))
    }

    /// The keys that it denies by id. A slip in one of those would protect nothing.
    pub fn denied_keys(&self) -> impl Iterator<Item = &String> {
        let denials =
            self.statements().unwrap_or_default().iter().filter(|one| !one.allows && !one.principals.inverted);
        denials.flat_map(|denial| denial.principals.listed.iter().flatten())
    }
}

impl Statement {
    pub fn concerns(&self, caller: Option<&AccessKey>, action: Action) -> bool {
        let is_caller = |id: &String| caller.is_some_and(|key| key.id == *id);
        self.actions.selects(|listed| *listed == action) && self.principals.selects(|id| id.iter().all(is_caller))
    }

    pub fn covers(&self, resource: &str) -> bool {
        self.resources.selects(|pattern| pattern::matches(pattern, resource))
    }

    fn parse(statement: Json, bucket: &str) -> Result<Self, String> {
        let mut fields = statement.into_map("it")?;
        fields.remove("Sid");
        let allows = match fields.remove("Effect") {
            Some(Json::Text(effect)) if effect == "Allow" || effect == "Deny" => effect == "Allow",
            _ => return Err("its Effect must be Allow or Deny".into()),
        };
        let statement = Self {
            allows,
            principals: Selection::take(&mut fields, "Principal", principals)?,
            actions: Selection::take(&mut fields, "Action", actions)?,
            resources: Selection::take(&mut fields, "Resource", |listed| resources(listed, bucket))?,
            conditions: fields.remove("Condition").map(Condition::parse_all).transpose()?.unwrap_or_default(),
        };
        if allows && statement.principals.inverted {
            return Err("NotPrincipal can only be used with Deny".into());
        }
        if let Some(action) = statement.blind_action() {
            return Err(format!("s3:ExistingObjectTag cannot be tested for s3:{}", action.name()));
        }
        refuse_others(&fields).map(|()| statement)
    }

    /// A write or a delete that it singles out and means to guard by tags, which those do not see.
    fn blind_action(&self) -> Option<Action> {
        let Selection { listed, inverted } = &self.actions;
        let tests_tags = self.conditions.iter().any(|condition| matches!(condition.fact, Fact::ExistingTag(_)));
        let blind = [Action::PutObject, Action::DeleteObject, Action::DeleteObjectVersion];
        let singles_out = !inverted && listed.len() < Action::ALL.len();
        blind.into_iter().find(|action| tests_tags && singles_out && listed.contains(action))
    }
}

fn refuse_others(fields: &BTreeMap<String, Json>) -> Result<(), String> {
    fields.keys().next().map_or(Ok(()), |name| Err(format!("the field {name:.64} is unknown")))
}

fn has_variable(json: &Json) -> bool {
    match json {
        Json::Text(text) => text.contains("${"),
        Json::List(items) => items.iter().any(has_variable),
        Json::Map(fields) => fields.values().any(has_variable),
    }
}

fn parse_statements(text: &str, bucket: &str) -> Result<Arc<[Statement]>, String> {
    let mut fields = Json::parse(text.as_bytes())?.into_map("it")?;
    fields.remove("Id");
    let version = fields.remove("Version").map(|version| version.into_text("Version")).transpose()?;
    if version.is_some_and(|version| version != "2012-10-17" && version != "2008-10-17") {
        return Err("its Version must be 2012-10-17".into());
    }
    let statements = fields.remove("Statement").ok_or("it has no Statement")?;
    refuse_others(&fields)?;
    if has_variable(&statements) {
        return Err("policy variables, such as ${aws:username}, are not supported".into());
    }
    let parse =
        |(statement, number)| Statement::parse(statement, bucket).map_err(|why| format!("statement {number}: {why}"));
    statements.into_list("Statement")?.into_iter().zip(1..).map(parse).collect()
}

fn principals(listed: Json) -> Result<Vec<Option<String>>, String> {
    let kinds = match listed {
        Json::Text(all) if all == "*" => return Ok(vec![None]),
        Json::Map(kinds) if !kinds.is_empty() => kinds,
        _ => return Err(r#"a Principal must be "*" or {"AWS": ["ACCESS_KEY_ID"]}"#.into()),
    };
    let mut ids = Vec::new();
    for (kind, names) in kinds {
        if kind != "AWS" && kind != "CanonicalUser" {
            return Err(format!("a {kind:.64} principal is not supported"));
        }
        for name in names.into_texts("a Principal")? {
            let in_arn = name.strip_prefix("arn:aws:iam::").and_then(|rest| {
                rest.strip_suffix(":root").or_else(|| rest.split_once(":user/").map(|(_account, user)| user))
            });
            ids.push(match in_arn.unwrap_or(&name) {
                _ if name == "*" => None,
                id if !id.is_empty() && !id.contains([':', '/', '*']) => Some(id.to_owned()),
                _ => return Err(format!("the principal {name:.128} does not name an access key")),
            });
        }
    }
    Ok(ids)
}

fn actions(listed: Json) -> Result<Vec<Action>, String> {
    let mut actions = Vec::new();
    for name in listed.into_texts("an Action")? {
        let lower = name.to_ascii_lowercase();
        let pattern = if lower == "*" { Some("*") } else { lower.strip_prefix("s3:") };
        let means = |known: &str| pattern.is_some_and(|pattern| pattern::matches(pattern, &known.to_ascii_lowercase()));
        let meant: Vec<_> = Action::ALL.iter().copied().filter(|action| means(action.name())).collect();
        if meant.is_empty() && !ELSEWHERE.iter().any(|known| means(known)) {
            return Err(format!("the action {name:.64} is unknown"));
        }
        actions.extend(meant);
    }
    actions.sort_by_key(|action| *action as u8);
    actions.dedup();
    Ok(actions)
}

fn resources(listed: Json, bucket: &str) -> Result<Vec<String>, String> {
    let parse = |arn: String| {
        let pattern = if arn == "*" { Some("*") } else { arn.strip_prefix("arn:aws:s3:::") };
        let is_ours = |pattern: &&str| pattern::matches(pattern.split('/').next().unwrap_or_default(), bucket);
        let foreign = || format!("the resource {arn:.128} is not arn:aws:s3:::{bucket} or something in it");
        pattern.filter(is_ours).map(str::to_owned).ok_or_else(foreign)
    };
    listed.into_texts("a Resource")?.into_iter().map(parse).collect()
}
