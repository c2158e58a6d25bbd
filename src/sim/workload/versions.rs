//! Reads, locks and removes single versions.
//!
//! Each version is a register of its own in a second history, which holds either `FREE` or `HELD`.
//! Half of the versions take compliance retention instead, which once acknowledged is for good.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Clients, outcome_of, value_of};
use crate::env::Time;
use crate::model::{Attributes, Condition, ETag, Error, Governance, ListQuery, Listed, LockMode, Retention, VersionId};
use crate::sim::history::{self, Operation, Outcome, Request};

const FREE: &str = "free";
const HELD: &str = "held";
/// Later than any run lasts.
const FAR_OFF: u64 = 1 << 52;

type Name = (&'static str, VersionId);

/// A version that was acknowledged. Its times are moments of the history.
#[derive(Clone, Copy)]
struct Known {
    /// `None` for a delete marker.
    etag: Option<ETag>,
    acknowledged: u64,
    removal_began: Option<u64>,
    removed: Option<u64>,
    /// The longest retention that was acknowledged.
    retained_until: Option<Time>,
}

impl Known {
    fn takes_retention(&self) -> bool {
        self.etag.is_some_and(|etag| etag.md5[15] % 2 == 0)
    }

    /// Whether it existed for all the time since `start`.
    fn has_stood_since(&self, start: u64) -> bool {
        self.acknowledged < start && self.removal_began.is_none()
    }
}

#[derive(Default)]
pub struct Ledger {
    pub history: RefCell<Vec<Operation>>,
    known: RefCell<BTreeMap<Name, Known>>,
}

fn register((key, id): Name) -> String {
    format!("{key}?{id}")
}

impl Clients {
    fn known(&self, name: Name) -> Known {
        self.versions.known.borrow()[&name]
    }

    fn learn(&self, name: Name, edit: impl FnOnce(&mut Known)) {
        let mut all = self.versions.known.borrow_mut();
        let known = all.get_mut(&name).unwrap();
        edit(known);
        if known.removed.is_some() && known.retained_until.is_some() {
            self.w.violated(format!("{} was removed under compliance retention", register(name)));
        }
    }

    fn record_version(&self, start: u64, outcome: Outcome, request: Request) {
        self.record_in(&self.versions.history, start, outcome, request);
    }

    /// The newest version of `key` that has existed since `start`.
    fn newest_standing(&self, key: &str, start: u64) -> Option<VersionId> {
        let known = self.versions.known.borrow();
        known.iter().rfind(|((other, _), known)| *other == key && known.has_stood_since(start)).map(|(name, _)| name.1)
    }

    pub(super) fn note_version(&self, start: u64, key: &'static str, id: VersionId, etag: Option<ETag>) {
        if id == VersionId::Null {
            return;
        }
        if self.newest_standing(key, start) >= Some(id) {
            self.w.violated(format!("{} sorts before a version that was acknowledged earlier", register((key, id))));
        }
        let request = Request::Put { key: register((key, id)), value: FREE.into(), condition: None };
        self.record_version(start, Outcome::Ok, request);
        let known =
            Known { etag, acknowledged: self.moment(), removal_began: None, removed: None, retained_until: None };
        if self.versions.known.borrow_mut().insert((key, id), known).is_some() {
            self.w.violated(format!("two writes were given {}", register((key, id))));
        }
    }

    /// A read that began at `start` may give no version that was removed by then, or passed by one that stays.
    pub(super) fn check_current(&self, start: u64, key: &'static str, id: Option<VersionId>) {
        let removed = id.and_then(|id| self.versions.known.borrow().get(&(key, id))?.removed);
        let is_passed = id != Some(VersionId::Null) && self.newest_standing(key, start) > id;
        if is_passed || removed.is_some_and(|removed| removed < start) {
            self.w.violated(format!("a read of {key:?} from {start} on gave {id:?}, which is not current"));
        }
    }

    /// Prefers the newest, so that requests meet.
    pub(super) async fn on_some_version(self: &Rc<Self>, key: &str, act: impl AsyncFnOnce(&Rc<Self>, Name)) {
        let names = Vec::from_iter(self.versions.known.borrow().keys().rev().copied().filter(|name| name.0 == key));
        if !names.is_empty() {
            act(self, self.w.dice.pick(&names[..self.w.dice.within(1..=names.len())])).await;
        }
    }

    pub async fn read_all_versions(self: &Rc<Self>) {
        let names = Vec::from_iter(self.versions.known.borrow().keys().copied());
        for name in names {
            self.get_version(name).await;
        }
        self.list_versions().await;
    }

    pub(super) async fn get_version(self: &Rc<Self>, name @ (key, id): Name) {
        let (this, start, known) = (self.clone(), self.moment(), self.known(name));
        let get = self.send(async move |model, bucket| {
            let object = model.get_version(bucket, key, Some(id)).await?;
            let protection = object.as_ref().map(|object| object.attributes.protection);
            let value =
                protection.map(|protection| if protection.legal_hold == Some(true) { HELD } else { FREE }.into());
            this.record_version(start, Outcome::Ok, Request::Get { key: register(name), value });
            if protection.and_then(|protection| Some(protection.retention?.until)) < known.retained_until {
                this.w.violated(format!("{} has lost its compliance retention", register(name)));
            }
            let Some(object) = object else { return Ok(()) };
            if (!object.is_delete_marker).then(|| value_of(object.etag)) != known.etag.map(value_of) {
                this.w.violated(format!("{} holds another write's object", register(name)));
            }
            if object.is_delete_marker { Ok(()) } else { this.read_body(model, &object, false).await }
        });
        get.await.ok();
    }

    pub(super) async fn remove_version(self: &Rc<Self>, name @ (key, id): Name) {
        let start = self.moment();
        if !self.w.plan.removes_newest && self.newest_standing(key, start) <= Some(id) {
            return;
        }
        self.learn(name, |known| _ = known.removal_began.get_or_insert(start));
        // With a condition, the answer tells whether it was this request that removed the version.
        let is_marker = self.known(name).etag.is_none();
        let condition = self.known(name).etag.map_or(Condition::Always, Condition::etag);
        let remove = self.send(async move |model, bucket| {
            model.delete_version(bucket, key, id, &condition, Governance::Bypass).await
        });
        let (removed, key) = (remove.await, register(name));
        let is_free = Some(history::Condition::Matches(FREE.into()));
        let (outcome, request) = match &removed {
            Err(Error::Locked(_)) if self.known(name).takes_retention() => {
                (Outcome::Ok, Request::Get { key, value: Some(FREE.into()) })
            }
            Err(Error::Locked(_)) => (Outcome::Ok, Request::Get { key, value: Some(HELD.into()) }),
            Ok(deleted) if is_marker && !deleted.is_delete_marker => (Outcome::Ok, Request::Get { key, value: None }),
            _ => (outcome_of(&removed), Request::Delete { key, condition: is_free }),
        };
        self.record_version(start, outcome, request);
        if removed.is_ok() {
            self.learn(name, |known| _ = known.removed.get_or_insert(self.moment()));
        }
    }

    pub(super) async fn lock_version(self: &Rc<Self>, name @ (key, id): Name) {
        let (dice, start, known) = (&self.w.dice, self.moment(), self.known(name));
        if known.etag.is_none() {
            return;
        }
        let until = known.takes_retention().then(|| Time(FAR_OFF + dice.within(0..=9) as u64));
        let hold = until.is_none() && dice.chance(0.5);
        let edit = move |Attributes { protection, .. }: &mut Attributes| match until {
            Some(until) => protection.retention = Some(Retention { mode: LockMode::Compliance, until }),
            None => protection.legal_hold = Some(hold),
        };
        let edit = self
            .send(async move |model, bucket| model.edit_object(bucket, key, Some(id), Governance::Bypass, edit).await);
        let (edited, value) = (edit.await, if hold { HELD } else { FREE }.into());
        let outcome = if edited == Err(Error::NoSuchVersion) { Outcome::Unmet } else { outcome_of(&edited) };
        let condition = Some(history::Condition::Present);
        self.record_version(start, outcome, Request::Put { key: register(name), value, condition });
        if edited.is_ok() {
            if until < known.retained_until {
                self.w.violated(format!("the compliance retention of {} was shortened", register(name)));
            }
            self.learn(name, |known| known.retained_until = until.max(known.retained_until));
        }
    }

    /// Goes through all pages. They must have every version that stood, once, and none that had gone.
    pub(super) async fn list_versions(self: &Rc<Self>) {
        let (start, limit) = (self.moment(), self.w.dice.pick(&[3, 10, 1000]));
        let (mut listed, mut next) = (Vec::new(), Some((String::new(), None)));
        while let Some((after, below)) = next.take() {
            let list = self.send(async move |model, bucket| {
                model.list_versions(bucket, ListQuery { after: &after, limit, ..ListQuery::default() }, below).await
            });
            let Ok(page) = list.await else { return };
            for entry in page.entries {
                let Listed::Key(key, version) = entry else { continue };
                next = page.truncated.then(|| (key.clone(), Some(version.id)));
                listed.push((key, version.id));
            }
        }
        // A page that ends on a null version, which is then replaced, has lost its place.
        let may_repeat = listed.iter().any(|&(_, id)| id == VersionId::Null);
        for (&(key, id), known) in &*self.versions.known.borrow() {
            let count = listed.iter().filter(|listed| (&*listed.0, listed.1) == (key, id)).count();
            let had_gone = known.removed.is_some_and(|removed| removed < start);
            if (count == 0 && known.has_stood_since(start)) || (count > 0 && had_gone) || (count > 1 && !may_repeat) {
                self.w.violated(format!("a listing from {start} on has {} {count} times", register((key, id))));
            }
        }
    }
}
