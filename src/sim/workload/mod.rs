//! Clients. Each request goes to any node, and what came of it goes into the history.

mod content;
mod multipart;
mod objects;
mod versions;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::timeout;

use super::history::{self, Operation, Outcome, Request};
use super::operator::BUCKET;
use super::plan::Theme;
use super::world::{World, tell, wait};
use crate::fault::Fault;
use crate::model::{Bucket, Condition, ETag, Error, Model, Result, UploadId};
use crate::repair::Core;
use content::{BROKEN_OFF, Content};

/// With prefixes of each other, and groups that come and go.
const KEYS: [&str; 8] = ["a/1", "b", "a/2", "a/b/1", "a", "c/1", "a/b/2", "c/é"];

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Put,
    Get,
    Delete,
    Copy,
    List,
    Multipart,
    GetVersion,
    RemoveVersion,
    ListVersions,
    Lock,
}

impl Action {
    /// Those for any bucket, with their usual weights.
    pub const ALL: [(usize, Action); 6] = [
        (6, Action::Put),
        (8, Action::Get),
        (2, Action::Delete),
        (2, Action::Copy),
        (2, Action::List),
        (1, Action::Multipart),
    ];
}

pub struct Clients {
    w: Rc<World>,
    history: RefCell<Vec<Operation>>,
    versions: versions::Ledger,
    /// Requests that got an answer other than a fault, and those that did not.
    pub answered: Cell<usize>,
    pub faulted: Cell<usize>,
    /// Each upload that was acknowledged, and whether it is open, unless that is unknown.
    pub uploads: RefCell<BTreeMap<UploadId, Option<bool>>>,
    /// The bytes of every value, by ETag.
    contents: RefCell<BTreeMap<String, Bytes>>,
    /// What each key was last seen to hold, for conditions that have a chance.
    last_seen: RefCell<BTreeMap<&'static str, Option<ETag>>>,
    last_etag: Cell<u128>,
    last_moment: Cell<u64>,
}

impl Clients {
    pub fn new(w: &Rc<World>) -> Rc<Self> {
        let (history, versions, answered, faulted, uploads, contents, last_seen, last_etag, last_moment) =
            Default::default();
        Rc::new(Self {
            w: w.clone(),
            history,
            versions,
            answered,
            faulted,
            uploads,
            contents,
            last_seen,
            last_etag,
            last_moment,
        })
    }

    /// One client's share of an episode.
    pub async fn work(self: Rc<Self>) {
        let w = &self.w;
        for _ in 0..w.plan.actions_in_episode {
            wait(w.dice.up_to(w.plan.thinking)).await;
            let key = w.dice.pick(&KEYS[..w.plan.keys]);
            match w.dice.weighted(&w.plan.actions) {
                Action::Put => self.put(key).await,
                Action::Get => self.get(key, w.dice.chance(0.3)).await,
                Action::Delete => self.delete(key, self.draw_condition(key, false)).await,
                Action::Copy => self.copy(w.dice.pick(&KEYS[..w.plan.keys]), key).await,
                Action::List => self.list().await,
                Action::Multipart => self.upload(key).await,
                Action::GetVersion => self.on_some_version(key, Self::get_version).await,
                Action::RemoveVersion => self.on_some_version(key, Self::remove_version).await,
                Action::ListVersions => self.list_versions().await,
                Action::Lock => self.on_some_version(key, Self::lock_version).await,
            }
        }
    }

    pub async fn read_everything(self: &Rc<Self>) {
        for key in &KEYS[..self.w.plan.keys] {
            self.get(key, false).await;
        }
        self.list().await;
    }

    pub async fn delete_everything(self: &Rc<Self>) {
        for key in &KEYS[..self.w.plan.keys] {
            self.delete(key, Condition::Always).await;
        }
    }

    pub fn check(&self) -> Result<(), String> {
        if !self.w.plan.removes_newest {
            history::check(&self.history.borrow())?;
        }
        history::check(&self.versions.history.borrow())
    }

    /// Stands for the whole history.
    pub fn trace(&self) -> u64 {
        self.history.borrow().iter().fold(0, |sum: u64, operation| sum.rotate_left(7) ^ operation.end)
    }

    fn draw_condition(&self, key: &str, may_create: bool) -> Condition {
        let w = &self.w;
        let any_object = Condition::Present { etags: None, size: None, modified_second: None };
        match self.last_seen.borrow().get(key).copied().flatten() {
            _ if !w.dice.chance(w.plan.conditions) => Condition::Always,
            Some(etag) if w.dice.chance(0.8) => Condition::etag(etag),
            _ if may_create && w.dice.chance(0.8) => Condition::Absent,
            _ => any_object,
        }
    }

    /// Virtual microseconds, made distinct so that the history keeps the order within an instant.
    fn moment(&self) -> u64 {
        self.last_moment.set((self.w.elapsed().as_micros() as u64).max(self.last_moment.get() + 1));
        self.last_moment.get()
    }

    fn new_etag(&self) -> ETag {
        self.last_etag.update(|last| last + 1);
        ETag { md5: self.last_etag.get().to_be_bytes(), parts: 0 }
    }

    fn remember(&self, content: Content) -> Content {
        self.contents.borrow_mut().insert(value_of(content.etag), content.bytes.clone());
        content
    }

    fn content_of(&self, etag: ETag) -> Bytes {
        self.contents.borrow().get(&value_of(etag)).expect("an object that nobody wrote").clone()
    }

    /// Sends one request, and checks that the cluster had the right to fail or refuse it as it did.
    async fn send<T: 'static>(&self, request: impl AsyncFnOnce(&Model, &Bucket) -> Result<T> + 'static) -> Result<T> {
        let w = &self.w;
        let result = match w.any_node() {
            None => Err(Fault::Unreachable.into()),
            Some(machine) => {
                // A client that hangs up makes the server drop its request, wherever that has got to.
                let hangs_up = w.is_troubled() && w.plan.theme != Theme::Calm && w.dice.chance(0.03);
                let patience = hangs_up.then(|| w.dice.up_to(8 * w.plan.distance + w.plan.disk_delay));
                let serve = async move |core: Arc<Core>| {
                    let answer = async { request(&core.model, &*core.model.catalog.bucket(BUCKET).await?).await };
                    match patience {
                        Some(patience) => timeout(patience, answer).await.unwrap_or(Err(Fault::Timeout.into())),
                        None => answer.await,
                    }
                };
                machine.serve(serve).await.inspect_err(|error| tell!("machine {}: {error}", machine.index))
            }
        };
        let is_allowed = match &result {
            Ok(_) | Err(Error::NoSuchUpload | Error::InvalidPart(_)) => true,
            // The history must explain these.
            Err(Error::PreconditionFailed | Error::NoSuchKey | Error::NoSuchVersion | Error::Locked(_)) => true,
            Err(Error::Fault(Fault::Contended | Fault::Undecided)) => w.is_troubled(),
            Err(Error::Invalid(why)) => why == BROKEN_OFF,
            Err(Error::Fault(fault)) if matches!(fault.cause(), Fault::Corrupt(_) | Fault::TooNew(_)) => false,
            Err(Error::Fault(_) | Error::TooSlow) => w.is_troubled() && w.plan.theme != Theme::Calm,
            Err(_) => false,
        };
        if let Some(error) = result.as_ref().err().filter(|_| !is_allowed) {
            w.violated(format!("a request failed for no good reason: {error}"));
        }
        let counter = if matches!(result, Err(Error::Fault(_))) { &self.faulted } else { &self.answered };
        counter.update(|count| count + 1);
        result
    }

    fn record(&self, start: u64, outcome: Outcome, request: Request) {
        self.record_in(&self.history, start, outcome, request);
    }

    fn record_in(&self, history: &RefCell<Vec<Operation>>, start: u64, outcome: Outcome, request: Request) {
        let operation = Operation { request, start, end: self.moment(), outcome };
        tell!("{operation}");
        history.borrow_mut().push(operation);
    }
}

fn outcome_of<T>(result: &Result<T>) -> Outcome {
    match result {
        Ok(_) => Outcome::Ok,
        Err(Error::PreconditionFailed | Error::NoSuchKey) => Outcome::Unmet,
        Err(Error::Fault(Fault::Contended)) => Outcome::Refused,
        Err(Error::Fault(_)) => Outcome::Unknown,
        Err(_) => Outcome::Refused,
    }
}

fn recorded(condition: &Condition) -> Option<history::Condition> {
    match condition {
        Condition::Always => None,
        Condition::Absent => Some(history::Condition::Absent),
        Condition::Unchanged { .. } => unreachable!("only lifecycle rules ask for that"),
        Condition::Present { etags: None, .. } => Some(history::Condition::Present),
        Condition::Present { etags: Some(etags), .. } => Some(history::Condition::Matches(value_of(etags[0]))),
    }
}

fn value_of(etag: ETag) -> String {
    format!("{:x}", u128::from_be_bytes(etag.md5))
}
