//! S3's listings of objects and uploads, as ranges of row keys.

use super::compound_key::{escape, key_text};
use super::upload::Uploads;
use super::{Bucket, BucketId, ListedObject, Model, Result, Upload, UploadId};
use crate::fault::Fault;
use crate::store::{KeyRange, after, prefix_end};
use crate::table::{Grouping, Item, Rigor, Scanned};

/// An empty string means that the parameter was not given.
#[derive(Clone, Copy, Debug, Default)]
pub struct ListQuery<'a> {
    pub prefix: &'a str,
    pub delimiter: &'a str,
    /// Only keys and common prefixes that sort after this are listed. To get the next page, pass the
    /// name of the last entry.
    pub after: &'a str,
    /// Counts keys and common prefixes alike.
    pub limit: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listed<T> {
    Key(String, T),
    CommonPrefix(String),
}

impl<T> Listed<T> {
    pub fn name(&self) -> &str {
        match self {
            Listed::Key(name, _) | Listed::CommonPrefix(name) => name,
        }
    }
}

#[derive(Debug)]
pub struct Listing<T> {
    /// In order of name.
    pub entries: Vec<Listed<T>>,
    pub truncated: bool,
}

/// How a table spells object keys in its row keys.
pub(super) struct Spelling {
    encode: fn(&str) -> Vec<u8>,
    suffix_bytes: usize,
}

impl Spelling {
    pub const PLAIN: Self = Self { encode: |text| text.into(), suffix_bytes: 0 };

    pub fn compound(suffix_bytes: usize) -> Self {
        Self { encode: |text| escape(text.as_bytes()), suffix_bytes: 1 + suffix_bytes }
    }

    /// `resume` gives the first row key to list, from the marker's row key without its suffix.
    pub fn plan(
        &self,
        bucket: BucketId,
        query: ListQuery,
        resume: impl FnOnce(Vec<u8>) -> Vec<u8>,
    ) -> (KeyRange, Option<Grouping>) {
        let row_key = |text| [&bucket.0[..], &(self.encode)(text)].concat();
        let (prefix, marker) = (row_key(query.prefix), row_key(query.after));
        let grouping = Some(query.delimiter).filter(|delimiter| !delimiter.is_empty());
        let grouping = grouping.map(|delimiter| Grouping {
            leading: prefix.len(),
            trailing: 0,
            delimiter: (self.encode)(delimiter),
        });
        let start = match grouping.as_ref().filter(|_| marker.starts_with(&prefix)).and_then(|g| g.group(&marker)) {
            // The common prefix that holds the marker does not sort after it.
            Some(group) => prefix_end(group).unwrap_or_default(),
            None if query.after.is_empty() => Vec::new(),
            None => resume(marker),
        };
        (KeyRange::prefix(&prefix).starting_at(start), grouping.map(|g| Grouping { trailing: self.suffix_bytes, ..g }))
    }
}

pub(super) fn to_listing<T, U>(
    scanned: Scanned<T>,
    row: impl Fn(&[u8], T) -> Result<Listed<U>, Fault>,
) -> Result<Listing<U>> {
    let entries = scanned.items.into_iter().map(|item| match item {
        Item::Row(key, value) => row(&key, value),
        Item::Group(prefix) => key_text(&prefix).map(Listed::CommonPrefix),
    });
    let entries: Vec<_> = entries.collect::<Result<_, _>>()?;
    // As on AWS, a page of no keys is not truncated: it has no marker to go on from.
    Ok(Listing { truncated: scanned.truncated && !entries.is_empty(), entries })
}

impl Model {
    pub async fn list_objects(&self, bucket: &Bucket, query: ListQuery<'_>) -> Result<Listing<ListedObject>> {
        let (range, grouping) = Spelling::PLAIN.plan(bucket.id, query, |marker| after(&marker));
        let scanned = self.objects.list(range, grouping, query.limit, Rigor::Configured).await?;
        to_listing(scanned, |key, object| Ok(Listed::Key(key_text(key)?, object)))
    }

    /// With `after_upload`, the later uploads of the key `query.after` are listed too.
    pub async fn list_uploads(
        &self,
        bucket: &Bucket,
        query: ListQuery<'_>,
        after_upload: Option<UploadId>,
    ) -> Result<Listing<(UploadId, Upload)>> {
        let spelling = Spelling::compound(size_of::<UploadId>());
        let (range, grouping) =
            spelling.plan(bucket.id, query, |marker| match after_upload.filter(|id| id.0[0] != 0xFF) {
                Some(id) => after(&[&marker[..], &[0], &id.0].concat()),
                None => [&marker[..], &[0, 0xFF]].concat(),
            });
        let scanned = self.uploads.list(range, grouping, query.limit, Rigor::Configured).await?;
        to_listing(scanned, |row_key, upload| {
            let (key, id) = Uploads::split(row_key)?;
            Ok(Listed::Key(key, (id, upload)))
        })
    }
}
