//! Puts a request to `model::access::decide`. Handlers get a bucket, or an object, only by way of this file.
//!
//! The bucket is this node's copy, which may lack a new grant. So a refusal is final only after the model has been
//! asked to look again.

mod action;
mod facts;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::call::Call;
use super::error::{Code, Result, S3Error};
use super::headers;
use super::target::requested_version;
use crate::model::access::{Action, Question, Verdict, decide, is_hopeless};
use crate::model::{self, AccessKey, Attributes, Bucket, Governance, Object, Tags, VersionId};
use facts::Circumstances;

/// One thing that a request wants to do in a bucket.
#[derive(Clone, Copy)]
pub struct Wish<'a> {
    pub action: Action,
    /// Empty for the bucket itself.
    pub key: &'a str,
    pub version: Option<VersionId>,
    /// The tags that it would set, if they are not in its headers.
    pub tags: Option<&'a Tags>,
}

impl<'a> Wish<'a> {
    pub fn new(action: Action, key: &'a str, version: Option<VersionId>) -> Self {
        Self { action: if version.is_some() { action.on_version() } else { action }, key, version, tags: None }
    }
}

impl Call<'_> {
    /// What the request's own operation does.
    pub fn wish(&self) -> Result<Wish<'_>> {
        let action = if self.is_website { Action::VisitWebsite } else { self.operation.action() };
        Ok(Wish::new(action, &self.target.key, requested_version(&self.query)?))
    }

    fn ask(&self, bucket: Option<&Bucket>, wish: Wish<'_>, object: Option<&Attributes>) -> Verdict {
        let facts = &Circumstances { call: self, wish, prefix: None };
        decide(Question { caller: self.caller.as_deref(), action: wish.action, bucket, key: wish.key, object, facts })
    }

    /// For what depends on no object, in a bucket that is at hand.
    pub fn check(&self, bucket: &Bucket, wish: Wish<'_>) -> Result<()> {
        self.enforce(self.ask(Some(bucket), wish, None), wish.action)
    }

    /// For an object that is at hand.
    pub fn check_on(&self, bucket: &Bucket, wish: Wish<'_>, object: &Attributes) -> Result<()> {
        self.enforce(self.ask(Some(bucket), wish, Some(object)), wish.action)
    }

    /// The request's bucket, if the caller may do all that the request asks. It reads no object, so it refuses what
    /// only an object's ACL or tags could allow.
    pub async fn authorise(&self) -> Result<Arc<Bucket>> {
        let wish = self.wish()?;
        self.authorise_with(|bucket| {
            self.check(bucket, wish)?;
            action::implied(self).into_iter().try_for_each(|action| match action {
                Action::GetObject => self.check(bucket, Wish::new(action, wish.key, wish.version)),
                // These are about the object that the write makes, which has no tags yet.
                _ => self.check_on(bucket, Wish { action, ..wish }, &Attributes::default()),
            })
        })
        .await
    }

    /// The request's bucket, if `check` accepts it.
    pub async fn authorise_with(&self, check: impl Fn(&Bucket) -> Result<()>) -> Result<Arc<Bucket>> {
        let check = |bucket: Arc<Bucket>| std::future::ready(check(&bucket).map(|()| bucket));
        self.in_bucket(&self.target.bucket, headers::EXPECTED_OWNER, check).await
    }

    /// The version that the request names, which may be a delete marker. It is the very one that was judged.
    pub async fn authorise_read(&self) -> Result<(Arc<Bucket>, Option<Object>)> {
        self.authorise_wish(self.wish()?).await
    }

    async fn authorise_wish(&self, wish: Wish<'_>) -> Result<(Arc<Bucket>, Option<Object>)> {
        self.in_bucket(&self.target.bucket, headers::EXPECTED_OWNER, |bucket| self.read(bucket, wish)).await
    }

    /// The same for the source of a copy.
    pub async fn authorise_source(
        &self,
        bucket: &str,
        key: &str,
        version: Option<VersionId>,
    ) -> Result<(Arc<Bucket>, Option<Object>)> {
        let wish = Wish::new(Action::GetObject, key, version);
        self.in_bucket(bucket, "x-amz-source-expected-bucket-owner", |bucket| self.read(bucket, wish)).await
    }

    async fn read(&self, bucket: Arc<Bucket>, wish: Wish<'_>) -> Result<(Arc<Bucket>, Option<Object>)> {
        let mut verdict = self.ask(Some(&bucket), wish, None);
        // A site's visitors need their 404. Whoever may list gets it even for a key that they could not have read.
        let is_visitor = self.is_website && verdict > Verdict::NotAllowed;
        let may_know = || is_visitor || (!self.is_website && self.may_list(&bucket, wish.key));
        if verdict == Verdict::DeniedByPolicy || (verdict == Verdict::NotAllowed && !may_know()) {
            return Err(self.denied(verdict, wish.action));
        }
        let object = self.model.get_version(&bucket, wish.key, wish.version).await?;
        match object.as_ref().filter(|object| !object.is_delete_marker) {
            None => verdict = may_know().into(),
            Some(_) if verdict == Verdict::Allowed => {}
            Some(object) => verdict = self.ask(Some(&bucket), wish, Some(&object.attributes)),
        }
        // An answer that differed with the cause would show whether the key exists.
        self.enforce(verdict.max(Verdict::NotAllowed), wish.action).map(|()| (bucket, object))
    }

    /// Whether the caller may learn that this key does not exist.
    fn may_list(&self, bucket: &Bucket, key: &str) -> bool {
        let wish = Wish::new(Action::ListBucket, "", None);
        let (caller, facts) = (self.caller.as_deref(), &Circumstances { call: self, wish, prefix: Some(key) });
        let question = Question { caller, action: wish.action, bucket: Some(bucket), key: "", object: None, facts };
        decide(question) == Verdict::Allowed
    }

    /// The request's bucket, so that its document can be read. What that asks for must still be checked.
    pub async fn authorise_provisionally(&self) -> Result<Arc<Bucket>> {
        let action = self.operation.action();
        let is_refused = |bucket: &Bucket| {
            [action, action.on_version()].into_iter().all(|action| is_hopeless(self.caller.as_deref(), action, bucket))
        };
        self.authorise_with(|bucket| self.enforce((!is_refused(bucket)).into(), action)).await
    }

    /// Changes an object's attributes, in one step with judging `wish` by them.
    pub async fn edit_object(
        &self,
        bucket: &Arc<Bucket>,
        wish: Wish<'_>,
        governance: Governance,
        edit: impl Fn(&mut Attributes) + Sync,
    ) -> Result<Object> {
        // A refused edit would still be a write, so a stranger must not get as far.
        let bucket = &match self.ask(Some(bucket), wish, None) {
            Verdict::Allowed => bucket.clone(),
            _ => self.authorise_wish(wish).await?.0,
        };
        let is_refused = AtomicBool::new(false);
        let guarded = |attributes: &mut Attributes| {
            let is_allowed = self.ask(Some(bucket), wish, Some(attributes)) == Verdict::Allowed;
            is_refused.store(!is_allowed, Relaxed);
            if is_allowed {
                edit(attributes);
            }
        };
        let denied = || self.denied(Verdict::NotAllowed, wish.action);
        use model::Error::{IsDeleteMarker, NoSuchKey, NoSuchVersion};
        match self.model.edit_object(bucket, wish.key, wish.version, governance, guarded).await {
            Err(NoSuchKey | NoSuchVersion | IsDeleteMarker) if !self.may_list(bucket, wish.key) => Err(denied()),
            Ok(_) if is_refused.load(Relaxed) => Err(denied()),
            edited => Ok(edited?),
        }
    }

    /// Runs `attempt` on the bucket of this name, and after a refusal once more if a quorum has a newer one.
    async fn in_bucket<T, F: Future<Output = Result<T>>>(
        &self,
        name: &str,
        owner_header: &str,
        attempt: impl Fn(Arc<Bucket>) -> F,
    ) -> Result<T> {
        let expected_owner = headers::text(&self.headers, owner_header)?;
        let attempt = |bucket: Arc<Bucket>| async {
            if expected_owner.is_some_and(|id| id != bucket.owner.id) {
                return Err(Code::AccessDenied.because(format!("Access Denied: {owner_header} is not the owner's id.")));
            }
            attempt(bucket).await
        };
        let named = |error| match error {
            model::Error::NoSuchBucket => Code::NoSuchBucket.with("BucketName", name),
            other => S3Error::from(other),
        };
        let (catalog, caller) = (&self.model.catalog, self.caller.as_deref());
        let known = catalog.bucket_as(caller, name).await.map_err(named)?;
        self.first_bucket.get_or_init(|| known.clone());
        let refusal = match attempt(known.clone()).await {
            Err(refusal) if refusal.code() == Code::AccessDenied => refusal,
            outcome => return outcome,
        };
        let fresh = Box::pin(catalog.recheck_bucket_as(caller, name)).await.map_err(named)?;
        if fresh == known { Err(refusal) } else { Box::pin(attempt(fresh)).await }
    }

    /// For the operations that name no existing bucket.
    pub async fn authorise_caller(&self) -> Result<Arc<AccessKey>> {
        let wish = Wish::new(self.operation.action(), "", None);
        let is_allowed = |key: &Arc<AccessKey>| {
            let facts = &Circumstances { call: self, wish, prefix: None };
            let question =
                Question { caller: Some(key), action: wish.action, bucket: None, key: "", object: None, facts };
            decide(question) == Verdict::Allowed
        };
        let key = match self.caller.clone() {
            Some(key) if !is_allowed(&key) => {
                self.model.catalog.recheck_key(&key.id).await?.filter(|fresh| fresh.uid == key.uid)
            }
            known => known,
        };
        key.filter(is_allowed).ok_or_else(|| self.denied(Verdict::NotAllowed, wish.action))
    }

    fn enforce(&self, verdict: Verdict, action: Action) -> Result<()> {
        if verdict == Verdict::Allowed { Ok(()) } else { Err(self.denied(verdict, action)) }
    }

    fn denied(&self, verdict: Verdict, action: Action) -> S3Error {
        let who =
            self.caller.as_ref().map_or("a request that is not signed".into(), |key| format!("the key {}", key.id));
        let action = action.name();
        Code::AccessDenied.because(match verdict {
            Verdict::DeniedByPolicy => format!("Access Denied: the bucket's policy denies s3:{action} to {who}."),
            _ => format!("Access Denied: nothing allows s3:{action} to {who} here."),
        })
    }
}
