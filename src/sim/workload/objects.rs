//! Put, get, delete, copy and list.

use std::rc::Rc;

use futures_util::TryStreamExt;

use super::{Clients, Content, outcome_of, recorded, value_of};
use crate::model::body::HasBody;
use crate::model::{Attributes, Bucket, Condition, ListQuery, Listed, Model, Object, Result};
use crate::sim::audit;
use crate::sim::history::{Outcome, Page, Request};

impl Clients {
    pub(super) async fn put(self: &Rc<Self>, key: &'static str) {
        let w = &self.w;
        let content = self.remember(Content::draw(w, self.new_etag(), w.dice.chance(w.plan.large_bodies)));
        let ((mut body, length), digests, start) = (content.stream(w), content.digests(), self.moment());
        let condition = self.draw_condition(key, true);
        let request = Request::Put { key: key.into(), value: value_of(content.etag), condition: recorded(&condition) };
        let put = self.send(async move |model, bucket| {
            let staged = model.stage_object(bucket, key, &mut body, length).await?;
            staged.commit(digests, Attributes::default(), &condition).await
        });
        self.record_write(start, key, &put.await, request);
    }

    pub(super) fn record_write(&self, start: u64, key: &'static str, written: &Result<Object>, request: Request) {
        self.record(start, outcome_of(written), request);
        if let Ok(object) = written {
            self.last_seen.borrow_mut().insert(key, Some(object.etag));
            self.note_version(start, key, object.version_id(), Some(object.etag));
        }
    }

    pub(super) async fn delete(self: &Rc<Self>, key: &'static str, condition: Condition) {
        let (start, request) = (self.moment(), Request::Delete { key: key.into(), condition: recorded(&condition) });
        let deleted = self.send(async move |model, bucket| model.delete_object(bucket, key, &condition).await).await;
        self.record(start, outcome_of(&deleted), request);
        if let Ok(deleted) = deleted {
            self.last_seen.borrow_mut().insert(key, None);
            deleted.version.inspect(|&marker| self.note_version(start, key, marker, None));
        }
    }

    /// Reads an object's row, and records that at once: it stands even if the body then fails.
    async fn head(&self, model: &Model, bucket: &Bucket, key: &'static str) -> Result<Option<Object>> {
        let (start, began) = (self.moment(), self.w.elapsed());
        let current = model.get_version(bucket, key, None).await?;
        self.check_current(start, key, current.as_ref().map(Object::version_id));
        let object = current.filter(|object| !object.is_delete_marker);
        self.last_seen.borrow_mut().insert(key, object.as_ref().map(|object| object.etag));
        let value = object.as_ref().map(|object| value_of(object.etag));
        self.record(start, Outcome::Ok, Request::Get { key: key.into(), value });
        let is_prompt = self.w.elapsed() - began + self.w.plan.skew < self.w.plan.settings.release_delay;
        if let Some(Err(harm)) = object.as_ref().filter(|_| is_prompt).map(|it| audit::is_whole(&self.w, it.body())) {
            self.w.violated(format!("a read of {key:?} gave an object, but {harm}"));
        }
        Ok(object)
    }

    pub(super) async fn get(self: &Rc<Self>, key: &'static str, only_a_range: bool) {
        let this = self.clone();
        let get = self.send(async move |model, bucket| {
            let Some(object) = this.head(model, bucket, key).await? else { return Ok(()) };
            this.read_body(model, &object, only_a_range).await
        });
        get.await.ok();
    }

    pub(super) async fn read_body(&self, model: &Model, object: &Object, only_a_range: bool) -> Result<()> {
        let (w, content) = (&self.w, self.content_of(object.etag));
        let start = if only_a_range { w.dice.within(0..=content.len()) } else { 0 };
        let end = if only_a_range { w.dice.within(start..=content.len()) } else { content.len() };
        let (mut body, mut read) = (model.read_object(object, start as u64..end as u64).await?, Vec::new());
        while content[start..end].starts_with(&read)
            && let Some(chunk) = body.try_next().await?
        {
            read.extend_from_slice(&chunk);
        }
        if read != content[start..end] || object.size != content.len() as u64 {
            w.violated(format!("value {} was served with wrong bytes in {start}..{end}", value_of(object.etag)));
        }
        Ok(())
    }

    pub(super) async fn copy(self: &Rc<Self>, from: &'static str, key: &'static str) {
        let (this, etag, start) = (self.clone(), self.new_etag(), self.moment());
        let condition = self.draw_condition(key, true);
        let request = Request::Put { key: key.into(), value: value_of(etag), condition: recorded(&condition) };
        let copy = self.send(async move |model, bucket| {
            let Some(mut source) = this.head(model, bucket, from).await? else { return Ok(None) };
            this.remember(Content { etag, bytes: this.content_of(source.etag) });
            source.etag = etag;
            model.copy_object(&source, bucket, key, Attributes::default(), &condition).await.map(Some)
        });
        if let Some(copied) = copy.await.transpose() {
            self.record_write(start, key, &copied, request);
        }
    }

    /// Goes through all pages.
    pub(super) async fn list(self: &Rc<Self>) {
        let dice = &self.w.dice;
        let (prefix, delimiter) = (dice.pick(&["", "", "", "a", "a/", "c/"]), dice.pick(&["", "/"]));
        let (limit, mut next) = (dice.pick(&[1, 2, 3, 1000, 1000]), Some(String::new()));
        while let Some(after) = next {
            let (start, marker) = (self.moment(), after.clone());
            let list = self.send(async move |model, bucket| {
                model.list_objects(bucket, ListQuery { prefix, delimiter, after: &marker, limit }).await
            });
            let Ok(listing) = list.await else { return };
            let (truncated, count) = (listing.truncated, listing.entries.len());
            if count > limit || (truncated && count < limit) {
                self.w.violated(format!("a page of up to {limit} entries has {count}"));
            }
            next = listing.entries.last().filter(|_| truncated).map(|last| last.name().into());
            let entries = listing.entries.into_iter().map(|entry| match entry {
                Listed::Key(key, object) => (key, Some(value_of(object.etag))),
                Listed::CommonPrefix(prefix) => (prefix, None),
            });
            let (prefix, delimiter, entries) = (prefix.into(), delimiter.into(), entries.collect());
            self.record(start, Outcome::Ok, Request::List(Page { prefix, delimiter, after, entries, truncated }));
        }
    }
}
