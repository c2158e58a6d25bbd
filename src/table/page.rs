//! The replicas' pages of an ordered scan: building one, and merging several. Pure.
//!
//! A page of the index has only the rows that are live on its replica, so tombstones cost a listing nothing. A row that
//! too few pages have may therefore have been deleted, and must be read. With a delimiter, a replica sends only the
//! first row of each group.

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
    /// The length of each key and row.
    rows: Vec<(usize, usize)>,
    /// The first key that the page does not cover.
    next: Option<Vec<u8>>,
}

impl Page {
    fn rows(&self) -> impl Iterator<Item = Result<(&[u8], &[u8])>> {
        let mut rest = &self.bytes[..];
        self.rows.iter().map(move |&(key, row)| {
            let (key, row) = (rest.split_off(..key), rest.split_off(..row));
            key.zip(row).ok_or_else(|| Fault::Corrupt("a page of a listing is too short".into()))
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

    pub fn add(&mut self, key: &[u8], row: &[u8]) -> Step {
        if self.page.rows.len() >= self.limit || self.bytes.len() >= PAGE_BYTES {
            self.page.next = Some(key.to_vec());
            return Step::Stop;
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(row);
        self.page.rows.push((key.len(), row.len()));
        let group = self.grouping.as_ref().and_then(|grouping| grouping.group(key));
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

/// A key that some page has, and that is the first of its group if it is in one.
pub(super) struct Candidate<'a, T> {
    pub key: &'a [u8],
    pub group: Option<&'a [u8]>,
    /// How many pages have it, and the value of their rows merged.
    pub copies: usize,
    pub value: Option<T>,
}

/// The first key that some page does not cover.
pub(super) fn horizon(pages: &[Page]) -> Option<&[u8]> {
    pages.iter().filter_map(|page| page.next.as_deref()).min()
}

/// In order, up to the horizon.
pub(super) fn candidates<'a, T: Value>(
    pages: &'a [Page],
    grouping: Option<&Grouping>,
) -> Result<Vec<Candidate<'a, T>>> {
    let horizon = horizon(pages);
    let mut rows: Vec<_> = pages.iter().flat_map(Page::rows).collect::<Result<_>>()?;
    rows.retain(|&(key, _)| horizon.is_none_or(|horizon| key < horizon));
    // Each page is in order already, which this sort makes use of.
    rows.sort_by_key(|&(key, _)| key);
    let mut candidates = Vec::<Candidate<T>>::with_capacity(rows.len() / pages.len().max(1));
    for copies in rows.chunk_by(|a, b| a.0 == b.0) {
        let (key, first) = copies[0];
        let group = grouping.and_then(|grouping| grouping.group(key));
        if group.is_some() && candidates.last().is_some_and(|last| last.group == group) {
            continue;
        }
        let mut row: Register<T> = decode("a listing", first)?;
        for (_, other) in copies[1..].iter().filter(|(_, other)| *other != first) {
            row.merge(decode("a listing", other)?);
        }
        candidates.push(Candidate { key, group, copies: copies.len(), value: row.value });
    }
    Ok(candidates)
}
