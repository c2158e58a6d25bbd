//! Who may do what. [`decide`] makes every decision, from its arguments alone.
//!
//! A policy's Deny beats everything. Otherwise one of these must allow the request: the key's rights on the bucket,
//! the policy, the bucket's ACL, the object's ACL or, on the website port, the bucket being a website.

mod acl;
mod action;
mod condition;
mod json;
mod pattern;
mod policy;
mod sharing;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use super::{AccessKey, Attributes, Bucket, Versioning};
pub use acl::{Account, Acl, ObjectAccess, ObjectOwnership, Permissions};
pub use action::Action;
use action::ByAcl;
pub use condition::{Fact, Facts};
pub use json::Json;
pub use policy::Policy;
use policy::Statement;
pub use sharing::{PublicAccessBlock, Sharing};

/// The `aws:userid` of a request that is not signed.
const ANONYMOUS: &str = "anonymous";

#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// `None` for an anonymous request.
    pub caller: Option<&'a AccessKey>,
    pub action: Action,
    /// `None` for the actions that name no existing bucket.
    pub bucket: Option<&'a Bucket>,
    /// Empty for an action on the bucket itself.
    pub key: &'a str,
    /// `None` if it has not been read.
    pub object: Option<&'a Attributes>,
    pub facts: &'a dyn Facts,
}

/// In order of how much they allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    DeniedByPolicy,
    NotAllowed,
    /// Read the object and ask again. Never the answer to a question that has one.
    DependsOnObject,
    Allowed,
}

impl From<bool> for Verdict {
    fn from(allowed: bool) -> Self {
        if allowed { Verdict::Allowed } else { Verdict::NotAllowed }
    }
}

pub fn decide(question: Question<'_>) -> Verdict {
    use Action::*;
    let Question { caller, action, .. } = question;
    let Some(bucket) = question.bucket else {
        let allows = |key: &AccessKey| action == ListAllMyBuckets || (action == CreateBucket && key.may_create_buckets);
        return caller.is_some_and(allows).into();
    };
    let (sharing, rights) = (&bucket.sharing, caller.map(|key| bucket.rights(key)).unwrap_or_default());
    // No policy can lock the owner out for good.
    if rights.owner && matches!(action, GetBucketPolicy | PutBucketPolicy | DeleteBucketPolicy) {
        return Verdict::Allowed;
    }
    let is_restricted = sharing.blocks().restrict_public_buckets;
    let (mut ceiling, mut by_policy) = (Verdict::Allowed, Verdict::NotAllowed);
    if let Some(policy) = &sharing.policy {
        let Some(statements) = policy.statements() else { return Verdict::DeniedByPolicy };
        let resource = policy.resource(question.key);
        // Without versioning, the null version is the object itself, and naming it must not get past a Deny.
        let plain = action.without_version().filter(|_| bucket.versioning == Versioning::Off);
        let denies_plain = |one: &Statement| !one.allows && plain.is_some_and(|plain| one.concerns(caller, plain));
        let applies = |one: &&Statement| (one.concerns(caller, action) || denies_plain(one)) && one.covers(&resource);
        for statement in statements.iter().filter(applies) {
            match (statement.allows, conditions_hold(statement, question)) {
                (_, Some(false)) => {}
                (false, Some(true)) => return Verdict::DeniedByPolicy,
                (false, None) => ceiling = Verdict::DependsOnObject,
                (true, Some(true)) => by_policy = Verdict::Allowed,
                (true, None) => by_policy = by_policy.max(Verdict::DependsOnObject),
            }
        }
        if is_restricted && !rights.any() && policy.is_public() {
            by_policy = Verdict::NotAllowed;
        }
    }
    let allowed = match action {
        VisitWebsite => (sharing.website.is_some() && !is_restricted).into(),
        _ if action.need().is_met_by(rights) => Verdict::Allowed,
        _ => by_policy.max(by_acl(bucket, question)),
    };
    allowed.min(ceiling)
}

/// Whether `decide` would refuse this on any key. It allows nothing: it spares reading a document from a stranger
/// when only the document says what the request is about.
pub fn is_hopeless(caller: Option<&AccessKey>, action: Action, bucket: &Bucket) -> bool {
    let statements = bucket.sharing.policy.as_ref().and_then(Policy::statements).unwrap_or_default();
    let acl_may_allow = match action.by_acl() {
        ByAcl::Never => false,
        ByAcl::OfBucket(needed) => bucket.sharing.acl.for_public(caller.is_some()).contains(needed),
        ByAcl::OfObject(_) => true,
    };
    !(acl_may_allow
        || caller.is_some_and(|key| action.need().is_met_by(bucket.rights(key)))
        || statements.iter().any(|statement| statement.allows && statement.concerns(caller, action)))
}

/// `None` if that depends on the tags of an object that has not been read.
fn conditions_hold(statement: &Statement, question: Question<'_>) -> Option<bool> {
    let mut outcome = Some(true);
    for condition in &statement.conditions {
        let values = match (&condition.fact, question.object) {
            (Fact::ExistingTag(_), _) if !question.action.sees_tags() => Vec::new(),
            (Fact::ExistingTag(_), None) => {
                outcome = None;
                continue;
            }
            (Fact::ExistingTag(wanted), Some(object)) => object.tags.get(wanted).map(Cow::from).into_iter().collect(),
            (Fact::UserId, _) => vec![question.caller.map_or(ANONYMOUS, |key| &key.id).into()],
            (fact, _) => question.facts.get(fact),
        };
        if !condition.holds(&values) {
            return Some(false);
        }
    }
    outcome
}

fn by_acl(bucket: &Bucket, Question { caller, action, object, .. }: Question<'_>) -> Verdict {
    let sharing = &bucket.sharing;
    let ignores_public = sharing.blocks().ignore_public_acls;
    let is_public = |acl: Acl, needed| !ignores_public && acl.for_public(caller.is_some()).contains(needed);
    match (action.by_acl(), object) {
        _ if !sharing.uses_acls() => Verdict::NotAllowed,
        (ByAcl::Never, _) => Verdict::NotAllowed,
        (ByAcl::OfBucket(needed), _) => is_public(sharing.acl, needed).into(),
        (ByAcl::OfObject(_), None) if ignores_public && caller.is_none() => Verdict::NotAllowed,
        (ByAcl::OfObject(_), None) => Verdict::DependsOnObject,
        (ByAcl::OfObject(needed), Some(Attributes { access, .. })) => {
            let is_owner = access.owner.as_ref().zip(caller).is_some_and(|(owner, key)| owner.uid == key.uid);
            // A guest reads what it wrote, but only the bucket's owner can let it publish that.
            let is_own = is_owner && access.by_guest && needed != Permissions::WRITE_ACP;
            (is_public(access.acl, needed) || (is_own && access.acl.owner.contains(needed))).into()
        }
    }
}
