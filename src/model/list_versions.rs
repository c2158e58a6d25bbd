//! ListObjectVersions: the versions table, merged with the objects that are still only in their heads.

use std::cmp::Reverse;

use super::listing::{Spelling, to_listing};
use super::object::Objects;
use super::version::{ListedVersion, SUFFIX_BYTES, suffix_of};
use super::{Bucket, ListQuery, Listed, ListedObject, Listing, Model, Result, VersionId, compound_key};
use crate::crdt::Stamp;
use crate::store::after;
use crate::table::Rigor;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VersionEntry {
    pub id: VersionId,
    pub is_latest: bool,
    pub is_delete_marker: bool,
    pub object: ListedObject,
}

/// By key, and newest first within one.
fn rank(entry: &Listed<ListedVersion>) -> (&str, Option<Reverse<Stamp>>) {
    match entry {
        Listed::Key(key, version) => (key, Some(Reverse(version.object.order))),
        Listed::CommonPrefix(prefix) => (prefix, None),
    }
}

impl Model {
    /// With `after_version`, the older versions of the key `query.after` are listed too.
    pub async fn list_versions(
        &self,
        bucket: &Bucket,
        query: ListQuery<'_>,
        after_version: Option<VersionId>,
    ) -> Result<Listing<VersionEntry>> {
        let marker_head = Objects::key(bucket.id, query.after);
        let below = match after_version {
            None => None,
            Some(VersionId::Id(order)) => Some(order),
            Some(VersionId::Null) => {
                Some(match self.version(&marker_head, VersionId::Null, Rigor::Configured).await? {
                    Some(null) => null.order,
                    // It has been deleted since the last page, and its place is lost. Repeating is safer than skipping.
                    None => Stamp { time: crate::env::Time(u64::MAX >> 1), writer: u64::MAX, step: u64::MAX },
                })
            }
        };
        // Heads first: an object leaves its head only after it has a row, so one read or the other sees it.
        let (range, grouping) =
            Spelling::PLAIN.plan(bucket.id, query, |marker| if below.is_some() { marker } else { after(&marker) });
        let heads = self.objects.list(range, grouping, query.limit.saturating_add(1), Rigor::Configured).await?;
        let as_version = |object| ListedVersion { object, is_delete_marker: false };
        let heads = to_listing(heads, |key, object| Ok(Listed::Key(compound_key::key_text(key)?, as_version(object))))?;

        let (range, grouping) = Spelling::compound(SUFFIX_BYTES).plan(bucket.id, query, |marker| match below {
            Some(order) => after(&[&marker[..], &[0], &suffix_of(order)].concat()),
            None => [&marker[..], &[0, 0xFF]].concat(),
        });
        let rows = self.versions.list(range, grouping, query.limit.saturating_add(1), Rigor::Configured).await?;
        let rows = to_listing(rows, |key, version| {
            Ok(Listed::Key(compound_key::key_text(&compound_key::split::<SUFFIX_BYTES>(key)?.0)?, version))
        })?;
        Ok(merge(heads, rows, query, below))
    }
}

fn merge(
    heads: Listing<ListedVersion>,
    rows: Listing<ListedVersion>,
    query: ListQuery,
    below: Option<Stamp>,
) -> Listing<VersionEntry> {
    // Beyond the end of a truncated source there may be entries that only it knows.
    let ends = [&heads, &rows].map(|source| source.entries.last().filter(|_| source.truncated).cloned());
    let is_covered = |entry: &Listed<ListedVersion>| ends.iter().flatten().all(|end| rank(entry) <= rank(end));
    let resumed = below.map(|order| (query.after, Some(Reverse(order))));
    let mut entries: Vec<_> = heads.entries.into_iter().chain(rows.entries).collect();
    entries.retain(|entry| is_covered(entry) && resumed.is_none_or(|resumed| rank(entry) > resumed));
    entries.sort_by(|a, b| rank(a).cmp(&rank(b)));
    entries.dedup_by(|a, b| rank(a) == rank(b));
    let truncated = query.limit > 0 && (entries.len() > query.limit || ends.iter().any(Option::is_some));
    entries.truncate(query.limit);

    let mut previous = query.after.to_owned();
    let describe = |entry| match entry {
        Listed::CommonPrefix(prefix) => Listed::CommonPrefix(prefix),
        Listed::Key(key, ListedVersion { object, is_delete_marker }) => {
            let is_latest = std::mem::replace(&mut previous, key.clone()) != key;
            let id = if object.is_null { VersionId::Null } else { VersionId::Id(object.order) };
            Listed::Key(key, VersionEntry { id, is_latest, is_delete_marker, object })
        }
    };
    Listing { entries: entries.into_iter().map(describe).collect(), truncated }
}
