//! Listings against a plain sorted map, on replicas that disagree and are full of tombstones.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;

use super::{BUCKET, Plan, World, isolate, on_cluster, put};
use crate::model::{Error, ListQuery, Listed, Listing, UploadId};
use crate::sim::world::{Dice, Machine};

/// An object's digest or an upload's id, after its key. A common prefix has neither.
type Entry = (String, Option<[u8; 16]>);

fn text(dice: &Dice, least: usize, most: usize) -> String {
    (0..dice.within(least..=most)).map(|_| dice.pick(&["a", "a", "b", "/", "/", "\0", "é", "\u{10FFFF}"])).collect()
}

fn expected(rows: &[(String, [u8; 16])], prefix: &str, delimiter: &str, after: &str) -> Vec<Entry> {
    let entry = |(key, tag): &(String, [u8; 16])| {
        let rest = key.strip_prefix(prefix)?;
        Some(match rest.find(delimiter).filter(|_| !delimiter.is_empty()) {
            Some(at) => (key[..prefix.len() + at + delimiter.len()].into(), None),
            None => (key.clone(), Some(*tag)),
        })
    };
    let mut entries: Vec<Entry> = rows.iter().filter_map(entry).filter(|(name, _)| **name > *after).collect();
    entries.sort();
    entries.dedup();
    entries
}

fn flatten<T>(listing: Listing<T>, tag: impl Fn(T) -> [u8; 16]) -> (Vec<Entry>, bool) {
    let entries = listing.entries.into_iter().map(|entry| match entry {
        Listed::Key(key, value) => (key, Some(tag(value))),
        Listed::CommonPrefix(prefix) => (prefix, None),
    });
    (entries.collect(), listing.truncated)
}

async fn check_listings(w: &World, rows: &[(String, [u8; 16])], of_uploads: bool) {
    for _ in 0..40 {
        let (prefix, delimiter) = (text(&w.dice, 0, 1), w.dice.pick(&["", "/", "/", "a/", "\0", "é"]));
        let (after, limit) =
            (if w.dice.chance(0.5) { text(&w.dice, 0, 3) } else { String::new() }, w.dice.within(1..=9));
        let wanted = expected(rows, &prefix, delimiter, &after);
        let (mut marker, mut pages): (Entry, _) = ((after, None), wanted.chunks(limit).peekable());
        loop {
            let (prefix, (after, upload)) = (prefix.clone(), marker.clone());
            let page = w.any_node().unwrap().serve(async move |core| {
                let (model, query) = (&core.model, ListQuery { prefix: &prefix, delimiter, after: &after, limit });
                let bucket = model.catalog.bucket(BUCKET).await?;
                Ok::<_, Error>(match of_uploads {
                    true => flatten(model.list_uploads(&bucket, query, upload.map(UploadId)).await?, |(id, _)| id.0),
                    false => flatten(model.list_objects(&bucket, query).await?, |object| object.etag.md5),
                })
            });
            let (page, truncated) = page.await.unwrap();
            assert_eq!(page, pages.next().unwrap_or_default(), "after {marker:?}, with the delimiter {delimiter:?}");
            assert_eq!(truncated, pages.peek().is_some());
            let Some(last) = page.last().filter(|_| truncated) else { break };
            marker = last.clone();
        }
    }
}

/// Runs `change` many times, while each machine in turn misses the writes. Nothing repairs them.
fn on_disagreeing_replicas<S: Default + 'static>(
    change: impl AsyncFn(&World, &Machine, &mut S) + Copy + 'static,
    check: impl AsyncFn(&World, S) + Copy + 'static,
) {
    for seed in 0..6 {
        let mut plan = Plan::quiet(seed, 3 + seed as usize % 3);
        (plan.settings.anti_entropy, plan.settings.hint_cap_bytes, plan.settings.grace) =
            (false, 0, 100 * plan.settings.grace);
        on_cluster(plan, async move |w: Rc<World>| {
            let mut state = S::default();
            for absent in 0..w.machines.len() {
                isolate(&w, absent, true).await;
                for _ in 0..30 {
                    change(&w, &w.machines[(absent + 1) % w.machines.len()], &mut state).await;
                }
                isolate(&w, absent, false).await;
            }
            check(&w, state).await;
        });
    }
}

#[test]
fn objects_list_like_a_sorted_map() {
    type Objects = BTreeMap<String, [u8; 16]>;
    let change = async |w: &World, machine: &Machine, objects: &mut Objects| {
        if !objects.is_empty() && w.dice.chance(0.4) {
            let key = w.dice.pick(&Vec::from_iter(objects.keys().cloned()));
            objects.remove(&key);
            let delete = machine.serve(async move |core| {
                core.model.delete_object(&*core.model.catalog.bucket(BUCKET).await?, &key, &Default::default()).await
            });
            delete.await.unwrap();
        } else {
            let (key, md5) = (text(&w.dice, 1, 4), [w.dice.within(0..=255) as u8; 16]);
            objects.insert(key.clone(), md5);
            machine.serve(async move |core| put(&core.model, &key, Bytes::new(), md5).await).await.unwrap();
        }
    };
    on_disagreeing_replicas(change, async |w, objects| check_listings(w, &Vec::from_iter(objects), false).await);
}

#[test]
fn uploads_list_like_a_sorted_map() {
    let change = async |w: &World, machine: &Machine, uploads: &mut Vec<(String, [u8; 16])>| {
        if !uploads.is_empty() && w.dice.chance(0.4) {
            let (key, id) = uploads.swap_remove(w.dice.within(0..=uploads.len() - 1));
            let abort = machine.serve(async move |core| {
                let bucket = core.model.catalog.bucket(BUCKET).await?;
                core.model.abort_upload(&core.model.open_upload(&bucket, &key, UploadId(id)).await?).await
            });
            abort.await.unwrap();
        } else {
            let key = text(&w.dice, 1, 3);
            let create = machine.serve(async move |core| {
                let bucket = core.model.catalog.bucket(BUCKET).await?;
                core.model.create_upload(&bucket, &key, "me", Default::default(), None).await.map(|id| (key, id.0))
            });
            uploads.push(create.await.unwrap());
        }
    };
    on_disagreeing_replicas(change, async |w, uploads| check_listings(w, &uploads, true).await);
}
