//! Multipart uploads that are completed, aborted, both at once, or abandoned.

use std::rc::Rc;

use futures_util::future::{join, join_all};

use super::{Clients, Content, outcome_of, recorded, value_of};
use crate::model::{ETag, Error, Expected, PartChoice, Result, UploadId};
use crate::sim::history::{Outcome, Request};
use crate::sim::world::wait;

/// A part that was acknowledged, and whether a later try at its number may have replaced it.
type Sent = (u16, Content, bool);

impl Clients {
    pub(super) async fn upload(self: &Rc<Self>, key: &'static str) {
        let dice = &self.w.dice;
        let create =
            self.send(async |model, bucket| model.create_upload(bucket, key, "me", Default::default(), None).await);
        let Ok(id) = create.await else { return };
        self.uploads.borrow_mut().insert(id, Some(true));
        let numbers = (1..=dice.within(1..=3) as u16).map(|number| self.send_part_or_two(key, id, number * 2));
        let parts: Vec<Sent> = join_all(numbers).await.into_iter().flatten().collect();
        match dice.weighted(&[(6, "complete"), (2, "abort"), (1, "race"), (1, "abandon")]) {
            "complete" if !parts.is_empty() => {
                let refusal = self.complete(key, id, &parts).await;
                let may_be_replaced = |number| parts.iter().any(|&(part, _, in_doubt)| part == number && in_doubt);
                match refusal {
                    Some(Error::InvalidPart(number)) if may_be_replaced(number) => {}
                    Some(error) => self.w.violated(format!("upload {id:?} cannot be completed: {error}")),
                    None => {}
                }
            }
            "race" if !parts.is_empty() => {
                let late_part = self.send_part(key, id, 99);
                drop(join(self.complete(key, id, &parts), join(self.abort(key, id), late_part)).await);
            }
            "abandon" => {}
            _ => self.abort(key, id).await,
        }
    }

    async fn send_part_or_two(&self, key: &'static str, id: UploadId, number: u16) -> Option<Sent> {
        let mut sent = None;
        for _ in 0..self.w.dice.pick(&[1, 1, 1, 2]) {
            match self.send_part(key, id, number).await {
                Ok(content) => sent = Some((number, content, sent.is_some_and(|(_, _, in_doubt)| in_doubt))),
                Err(Error::NoSuchUpload) => self.w.violated(format!("upload {id:?} is gone")),
                Err(Error::Fault(_)) => sent.iter_mut().for_each(|(_, _, in_doubt)| *in_doubt = true),
                Err(_) => {}
            }
            // A try of unknown outcome may land after the next one, so the client leaves it at that.
            if sent.as_ref().is_none_or(|&(_, _, in_doubt)| in_doubt) {
                break;
            }
        }
        sent
    }

    async fn send_part(&self, key: &'static str, id: UploadId, number: u16) -> Result<Content> {
        let content = Content::draw(&self.w, self.new_etag(), true);
        let ((mut body, length), digests) = (content.stream(&self.w), content.digests());
        let sent = self.send(async move |model, bucket| {
            let upload = model.open_upload(bucket, key, id).await?;
            model.stage_part(&upload, number, &mut body, length).await?.commit(digests).await
        });
        sent.await.map(|_| content)
    }

    /// Tries twice, as clients do. Returns a refusal that no earlier try of its own can explain.
    async fn complete(&self, key: &'static str, id: UploadId, parts: &[Sent]) -> Option<Error> {
        let md5 = fast_md5::digest(&Vec::from_iter(parts.iter().flat_map(|(_, part, _)| part.etag.md5)));
        let bytes = parts.iter().flat_map(|(_, part, _)| part.bytes.clone()).collect();
        let value = value_of(self.remember(Content { etag: ETag { md5, parts: 0 }, bytes }).etag);
        let condition = self.draw_condition(key, true);
        let put = || Request::Put { key: key.into(), value: value.clone(), condition: recorded(&condition) };
        for is_repeat in [false, true] {
            let choice = |(number, part, _): &Sent| PartChoice { number: *number, etag: part.etag, checksum: None };
            let (choices, start) = (Vec::from_iter(parts.iter().map(choice)), self.moment());
            let expected = Expected { condition: condition.clone(), ..Expected::default() };
            let complete =
                self.send(async move |model, bucket| model.complete_upload(bucket, key, id, &choices, &expected).await);
            let completed = complete.await;
            self.note_ending(id, outcome_of(&completed));
            if is_repeat && completed.is_ok() {
                // It either wrote the object, or found that the first try had.
                self.record(start, Outcome::Unknown, put());
                self.record(start, Outcome::Ok, Request::Get { key: key.into(), value: Some(value.clone()) });
            } else {
                self.record_write(start, key, &completed, put());
            }
            match completed {
                Err(Error::Fault(_)) => wait(self.w.dice.up_to(self.w.plan.thinking)).await,
                Ok(_) | Err(Error::TooSlow | Error::PreconditionFailed | Error::NoSuchKey) => break,
                Err(refusal) => return (!is_repeat).then_some(refusal),
            }
        }
        None
    }

    async fn abort(&self, key: &'static str, id: UploadId) {
        let abort =
            self.send(async move |model, bucket| model.abort_upload(&model.open_upload(bucket, key, id).await?).await);
        self.note_ending(id, outcome_of(&abort.await));
    }

    fn note_ending(&self, id: UploadId, outcome: Outcome) {
        let mut uploads = self.uploads.borrow_mut();
        let is_open = uploads.entry(id).or_default();
        match outcome {
            Outcome::Ok => *is_open = Some(false),
            Outcome::Unknown => *is_open = is_open.filter(|is_open| !is_open),
            Outcome::Refused | Outcome::Unmet => {}
        }
    }
}
