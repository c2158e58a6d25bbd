//! Merges the replicas' pages of an ordered scan. Pure.
//!
//! With a delimiter, a replica skips the rest of a group once it has sent a row that is live
//! *there*. If another replica knows that row to be deleted, the scan resumes right after it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Value;
use crate::crdt::{Crdt, Register};
use crate::fault::{Fault, Result};
use crate::store::{Step, after, decode, prefix_end};

const PAGE_BYTES: usize = 2 << 20;
/// Bounds the time that one page takes, when most rows belong to other partitions.
const MOST_PASSED: usize = 100_000;

/// Rolls keys up to their first delimiter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grouping {
    /// How many bytes at the start and at the end of a key are not searched.
    pub leading: usize,
    pub trailing: usize,
    pub delimiter: Vec<u8>,
}

impl Grouping {
    /// `key` up to and including its first delimiter.
    pub fn group<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        let searched = key.get(self.leading..key.len().checked_sub(self.trailing)?)?;
        let at = searched.windows(self.delimiter.len().max(1)).position(|window| window == self.delimiter)?;
        key.get(..self.leading + at + self.delimiter.len())
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Page {
    /// Keys and rows back to back, so that a page costs a few allocations and not thousands.
    bytes: Bytes,
    /// The length of each key and row, and whether the rest of its group was skipped.
    rows: Vec<(usize, usize, bool)>,
    /// The first key that the page does not cover.
    next: Option<Vec<u8>>,
}

struct PageRow<'a> {
    key: &'a [u8],
    row: &'a [u8],
    skipped_rest_of_group: bool,
}

impl Page {
    fn rows(&self) -> impl Iterator<Item = Result<PageRow<'_>>> {
        let mut rest = &self.bytes[..];
        self.rows.iter().map(move |&(key, row, skipped_rest_of_group)| {
            let (key, row) = (rest.split_off(..key), rest.split_off(..row));
            let (key, row) = key.zip(row).ok_or_else(|| Fault::Corrupt("a page of a listing is too short".into()))?;
            Ok(PageRow { key, row, skipped_rest_of_group })
        })
    }
}

pub(super) struct PageBuilder {
    page: Page,
    limit: usize,
    grouping: Option<Grouping>,
    bytes: Vec<u8>,
    passed: usize,
}

impl PageBuilder {
    pub fn new(limit: usize, grouping: Option<Grouping>) -> Self {
        Self { page: Page::default(), limit: limit.max(1), grouping, bytes: Vec::new(), passed: 0 }
    }

    pub fn add(&mut self, key: &[u8], row: &[u8], live: bool) -> Step {
        if self.page.rows.len() >= self.limit || self.bytes.len() >= PAGE_BYTES {
            self.page.next = Some(key.to_vec());
            return Step::Stop;
        }
        let group = self.grouping.as_ref().filter(|_| live).and_then(|grouping| grouping.group(key));
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(row);
        self.page.rows.push((key.len(), row.len(), group.is_some()));
        group.map_or(Step::Next, |group| prefix_end(group).map_or(Step::Stop, Step::Seek))
    }

    /// For a row that this replica must not speak for.
    pub fn pass(&mut self, key: &[u8]) -> Step {
        self.passed += 1;
        if self.passed >= MOST_PASSED {
            self.page.next = Some(after(key));
        }
        Step::next_if(self.page.next.is_none())
    }

    pub fn finish(self) -> Page {
        Page { bytes: self.bytes.into(), ..self.page }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Item<T> {
    Row(Bytes, T),
    /// Stands for all the live rows whose keys start with it.
    Group(Bytes),
}

/// Appends the live items that all pages together vouch for. Returns where to resume, unless the
/// range is exhausted.
pub(super) fn merge_pages<T: Value>(
    pages: Vec<Page>,
    grouping: Option<&Grouping>,
    items: &mut Vec<Item<T>>,
) -> Result<Option<Vec<u8>>> {
    let horizon = pages.iter().filter_map(|page| page.next.clone()).min();
    let mut rows: Vec<_> = pages.iter().flat_map(Page::rows).collect::<Result<_>>()?;
    rows.retain(|row| horizon.as_deref().is_none_or(|horizon| row.key < horizon));
    // Each page is in order already, which this sort makes use of.
    rows.sort_by_key(|row| row.key);
    let mut floor = Vec::new();
    for copies in rows.chunk_by(|a, b| a.key == b.key) {
        let PageRow { key, row: first, .. } = copies[0];
        if *key < *floor {
            continue;
        }
        let mut row: Register<T> = decode("a listing", first)?;
        for other in copies[1..].iter().filter(|other| other.row != first) {
            row.merge(decode("a listing", other.row)?);
        }
        match (row.value, grouping.and_then(|grouping| grouping.group(key))) {
            (Some(_), Some(group)) => {
                items.push(Item::Group(Bytes::copy_from_slice(group)));
                let Some(end) = prefix_end(group) else { return Ok(None) };
                floor = end;
            }
            (Some(value), None) => items.push(Item::Row(Bytes::copy_from_slice(key), value)),
            (None, _) if copies.iter().any(|copy| copy.skipped_rest_of_group) => return Ok(Some(after(key))),
            (None, _) => {}
        }
    }
    Ok(horizon.map(|horizon| horizon.max(floor)))
}
