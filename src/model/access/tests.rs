use serde_json::{Value, json};

use super::policy::MAX_POLICY_BYTES;
use super::*;
use crate::env::Env;
use crate::model::{BucketId, Pages, Rights, Website};

struct Given(Vec<(Fact, &'static str)>);

impl Facts for Given {
    fn get(&self, fact: &Fact) -> Vec<Cow<'_, str>> {
        self.0.iter().filter(|(known, _)| known == fact).map(|(_, value)| Cow::from(*value)).collect()
    }
}

fn key(id: &str) -> AccessKey {
    AccessKey::new(&Env::system(), id, id, "secret").unwrap()
}

fn bucket(owner: &AccessKey) -> Bucket {
    Bucket::new(BucketId::default(), "b", Default::default(), Some(owner))
}

/// One statement that lets everyone read, with `changes` made to it. A null removes a field.
fn policy(changes: Value) -> Result<Policy, String> {
    let mut statement =
        json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b/*"});
    let fields = statement.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    Policy::parse(&json!({"Version": "2012-10-17", "Statement": statement}).to_string(), "b")
}

fn ask(bucket: &Bucket, caller: Option<&AccessKey>, action: Action, object: Option<&Attributes>) -> Verdict {
    decide(Question { caller, action, bucket: Some(bucket), key: "dir/k", object, facts: &Given(Vec::new()) })
}

#[tokio::test]
async fn a_new_bucket_allows_nothing_to_anyone_but_its_owner() {
    let (owner, stranger, object) = (key("owner"), key("stranger"), Attributes::default());
    let bucket = bucket(&owner);
    for &action in Action::ALL {
        for caller in [None, Some(&stranger)] {
            assert_eq!(ask(&bucket, caller, action, Some(&object)), Verdict::NotAllowed, "{action:?}");
        }
        // The object is not even read.
        assert_eq!(ask(&bucket, Some(&owner), action, None), (action != Action::VisitWebsite).into(), "{action:?}");
    }
}

#[tokio::test]
async fn a_deny_beats_every_way_in_but_leaves_the_owner_its_policy() {
    let owner = key("owner");
    let mut bucket = bucket(&owner);
    let open = Acl { everyone: Permissions::FULL_CONTROL, ..Acl::default() };
    let object = Attributes { access: ObjectAccess::new(&bucket, None, open), ..Attributes::default() };
    bucket.sharing.acl = open;
    bucket.sharing.website = Some(Website::Pages(Pages::new("index.html".into(), None, Vec::new()).unwrap()));
    bucket.sharing.policy = policy(json!({"Effect": "Deny", "Action": "s3:*", "Resource": "*"})).ok();
    for &action in Action::ALL {
        assert_eq!(ask(&bucket, None, action, Some(&object)), Verdict::DeniedByPolicy);
        let is_kept = ask(&bucket, Some(&owner), action, Some(&object)) == Verdict::Allowed;
        assert_eq!(is_kept, action.name().ends_with("BucketPolicy"), "{action:?}");
    }
}

#[tokio::test]
async fn the_not_forms_select_everything_else() {
    let (owner, other) = (key("owner"), key("other"));
    let mut bucket = bucket(&owner);
    bucket.grants.insert(other.uid, Rights::ALL);
    for (changes, spared) in [
        (json!({"Principal": null, "NotPrincipal": {"AWS": "arn:aws:iam:::user/other"}}), [false, true]),
        (json!({"Principal": {"AWS": ["arn:aws:iam::other:root"]}}), [true, false]),
        (json!({"Action": null, "NotAction": "S3:get*"}), [true, true]),
        (json!({"Action": null, "NotAction": "s3:PutObject"}), [false, false]),
        (json!({"Resource": null, "NotResource": "arn:aws:s3:::b/dir/?"}), [true, true]),
        (json!({"Resource": null, "NotResource": "arn:aws:s3:::b/DIR/*"}), [false, false]),
    ] {
        let mut denial = changes.clone();
        denial["Effect"] = "Deny".into();
        bucket.sharing.policy = Some(policy(denial).unwrap());
        let allowed = [&owner, &other].map(|key| ask(&bucket, Some(key), Action::GetObject, None) == Verdict::Allowed);
        assert_eq!(allowed, spared, "{changes}");
    }
}

#[tokio::test]
async fn conditions_follow_the_rules_of_iam() {
    let (ip, keys, referer) = (Fact::SourceIp, Fact::RequestTagKeys, Fact::Header("referer"));
    let given = Given(vec![(ip, "10.1.2.3"), (keys.clone(), "a"), (keys, "b"), (referer, "x/Y"), (Fact::Now, "86400")]);
    let mut bucket = bucket(&key("owner"));
    for (operator, key, values, expected) in [
        ("IpAddress", "aws:SourceIp", json!(["::/0", "10.0.0.0/8"]), true),
        ("IpAddress", "AWS:sourceip", json!("10.1.2.4"), false),
        ("NotIpAddress", "aws:SourceIp", json!(["192.0.2.0/24", "10.1.0.0/16"]), false),
        ("StringEquals", "aws:Referer", json!("x/y"), false),
        ("StringEqualsIgnoreCase", "aws:Referer", json!("X/y"), true),
        ("StringNotLike", "aws:Referer", json!(["z*", "x/*"]), false),
        ("StringEquals", "s3:x-amz-acl", json!("private"), false),
        ("StringNotEquals", "s3:x-amz-acl", json!("private"), true),
        ("StringEqualsIfExists", "s3:x-amz-acl", json!("private"), true),
        ("StringEqualsIfExists", "aws:Referer", json!("other"), false),
        ("Null", "s3:x-amz-acl", json!(true), true),
        ("Null", "aws:Referer", json!("true"), false),
        ("NumericLessThanEquals", "s3:max-keys", json!(10), false),
        ("DateGreaterThanEquals", "aws:CurrentTime", json!("1970-01-02"), true),
        ("DateLessThan", "aws:CurrentTime", json!("1970-01-02T01:00:00+01:00"), false),
        ("NumericGreaterThan", "aws:EpochTime", json!(86399), true),
        ("ForAllValues:StringEquals", "s3:RequestObjectTagKeys", json!(["a", "c"]), false),
        ("ForAnyValue:StringEquals", "s3:RequestObjectTagKeys", json!(["a", "c"]), true),
        ("ForAnyValue:StringNotEquals", "s3:RequestObjectTagKeys", json!(["a", "b"]), false),
        ("ForAllValues:StringEquals", "s3:x-amz-acl", json!("private"), true),
        ("StringEquals", "aws:userid", json!("anonymous"), true),
    ] {
        bucket.sharing.policy = Some(policy(json!({"Condition": {operator: {key: values}}})).unwrap());
        let (action, object) = (Action::GetObject, Some(&Attributes::default()));
        let verdict = decide(Question { caller: None, action, bucket: Some(&bucket), key: "k", object, facts: &given });
        assert_eq!(verdict, expected.into(), "{operator} {key}");
    }
}

#[tokio::test]
async fn an_object_is_read_only_when_its_tags_can_change_the_answer() {
    let owner = key("owner");
    let mut bucket = bucket(&owner);
    let condition = json!({"StringEquals": {"s3:ExistingObjectTag/Secret": "yes"}});
    bucket.sharing.policy = policy(json!({"Effect": "Deny", "Action": "*", "Condition": condition})).ok();
    let secret = Attributes { tags: [("Secret".into(), "yes".into())].into(), ..Attributes::default() };
    let read = |object| ask(&bucket, Some(&owner), Action::GetObject, object);
    assert_eq!(read(None), Verdict::DependsOnObject);
    assert_eq!(read(Some(&secret)), Verdict::DeniedByPolicy);
    assert_eq!(ask(&bucket, Some(&owner), Action::GetObject, Some(&Attributes::default())), Verdict::Allowed);
    assert_eq!(ask(&bucket, Some(&owner), Action::PutObject, None), Verdict::Allowed);
}

#[test]
fn a_policy_that_cannot_be_evaluated_is_refused_with_the_cause() {
    for (changes, cause) in [
        (json!({"Effect": "allow"}), "Effect"),
        (json!({"Action": "s3:GetObjcet"}), "s3:GetObjcet is unknown"),
        (json!({"Action": "iam:*"}), "iam:* is unknown"),
        (json!({"Action": []}), "empty"),
        (json!({"NotAction": "s3:PutObject"}), "either Action or NotAction"),
        (json!({"Principal": null}), "either Principal"),
        (json!({"Principal": null, "NotPrincipal": {"AWS": "key"}}), "only be used with Deny"),
        (json!({"Principal": {"Service": "logging.s3.amazonaws.com"}}), "Service principal"),
        (json!({"Principal": {"AWS": "arn:aws:iam::1:role/r"}}), "does not name an access key"),
        (json!({"Resource": "arn:aws:s3:::other/*"}), "is not arn:aws:s3:::b"),
        (json!({"Resource": "arn:aws:s3:::b/${aws:username}/*"}), "variables"),
        (json!({"Conditions": {}}), "Conditions is unknown"),
        (json!({"Condition": {"StringEquals": {"aws:SourceVpc": "v"}}}), "aws:SourceVpc is not supported"),
        (json!({"Condition": {"ArnLike": {"aws:Referer": "v"}}}), "ArnLike is not supported"),
        (json!({"Condition": {"StringEquals": {"aws:SourceIp": "10.0.0.0/8"}}}), "not supported for aws:SourceIp"),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}), "not an IP range"),
        (json!({"Condition": {"Bool": {"aws:SecureTransport": "no"}}}), "not true or false"),
        (json!({"Sid": "x".repeat(MAX_POLICY_BYTES)}), "larger than"),
    ] {
        let refusal = policy(changes).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(Policy::parse(r#"{"Statement": [], "Statement": []}"#, "b").unwrap_err().contains("twice"));
    assert!(Policy::parse(&"[".repeat(10_000), "b").unwrap_err().contains("not valid JSON"));
}

#[tokio::test]
async fn a_stored_policy_that_this_release_cannot_read_denies() {
    let owner = key("owner");
    let mut bucket = bucket(&owner);
    bucket.sharing.policy = Some(postcard::from_bytes(&postcard::to_stdvec(&("{}", "b")).unwrap()).unwrap());
    assert_eq!(ask(&bucket, Some(&owner), Action::GetObject, None), Verdict::DeniedByPolicy);
    assert_eq!(ask(&bucket, Some(&owner), Action::DeleteBucketPolicy, None), Verdict::Allowed);
}

#[test]
fn a_policy_is_public_unless_it_is_tied_to_keys_or_a_small_network() {
    for (changes, expected) in [
        (json!({}), true),
        (json!({"Effect": "Deny"}), false),
        (json!({"Principal": {"AWS": "key"}}), false),
        (json!({"Principal": {"AWS": ["key", "*"]}}), true),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), false),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}}), true),
        (json!({"Condition": {"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), true),
        (json!({"Condition": {"StringEquals": {"aws:Referer": "secret"}}}), true),
    ] {
        assert_eq!(policy(changes.clone()).unwrap().is_public(), expected, "{changes}");
    }
}
