//! Checks that a page reflects every write that was acknowledged before it began.
//!
//! A listing repairs nothing, so it may show a write that is still in flight, and a later one may not.

use std::collections::BTreeMap;

use super::{Operation, Outcome, Page, Request};

/// When one key may be listed with which value.
pub struct Timeline<'a> {
    /// Each value, when its write began, and when a write that came after it was acknowledged.
    spans: Vec<(Option<&'a str>, u64, u64)>,
}

impl<'a> Timeline<'a> {
    /// `operations` are in the order of their starts.
    pub fn new(operations: &[&'a Operation]) -> Self {
        let (mut writes, mut first_read) = (Vec::new(), BTreeMap::new());
        let mut times_written = BTreeMap::<&str, usize>::new();
        for &operation in operations.iter().filter(|operation| operation.outcome != Outcome::Unmet) {
            let acknowledged = if operation.outcome == Outcome::Ok { operation.end } else { u64::MAX };
            match &operation.request {
                Request::Put { value, .. } => {
                    *times_written.entry(value).or_default() += 1;
                    writes.push((Some(&**value), operation.start, acknowledged));
                }
                Request::Delete { .. } => writes.push((None, operation.start, acknowledged)),
                Request::Get { value: Some(value), .. } => {
                    let read = first_read.entry(&**value).or_insert(u64::MAX);
                    *read = operation.end.min(*read);
                }
                _ => {}
            }
        }
        // For each write, the first acknowledgement among it and those that began later.
        let mut soonest = vec![u64::MAX; writes.len() + 1];
        (0..writes.len()).rev().for_each(|index| soonest[index] = writes[index].2.min(soonest[index + 1]));
        let span = |&(value, start, acknowledged): &(Option<&'a str>, u64, u64)| {
            let read = value.filter(|value| times_written[value] == 1).and_then(|value| first_read.get(value));
            let in_effect = acknowledged.min(read.copied().unwrap_or(u64::MAX));
            (value, start, soonest[writes.partition_point(|&(_, start, _)| start <= in_effect)])
        };
        Self { spans: writes.iter().map(span).chain([(None, 0, soonest[0])]).collect() }
    }

    fn may_show(&self, listing: &Operation, test: impl Fn(Option<&str>) -> bool) -> bool {
        self.spans.iter().any(|&(value, from, until)| from <= listing.end && listing.start <= until && test(value))
    }
}

/// The entry that stands for `key`, and whether that is a common prefix.
fn entry_of<'a>(page: &Page, key: &'a str) -> (&'a str, bool) {
    let found = key[page.prefix.len()..].find(&page.delimiter).filter(|_| !page.delimiter.is_empty());
    found.map_or((key, false), |at| (&key[..page.prefix.len() + at + page.delimiter.len()], true))
}

pub fn check(timelines: &BTreeMap<&str, Timeline>, listing: &Operation, page: &Page) -> Result<(), String> {
    if !page.entries.is_sorted_by(|a, b| a.0 < b.0) {
        return Err("is out of order".into());
    }
    let entries: BTreeMap<_, _> = page.entries.iter().map(|(name, value)| (&**name, value.as_deref())).collect();
    let last = page.entries.last().map_or(&page.after, |(name, _)| name);
    let (mut unexplained, mut may_go_on) = (entries.clone(), false);
    for (key, timeline) in timelines.range(&*page.prefix..).take_while(|(key, _)| key.starts_with(&page.prefix)) {
        let (name, is_group) = entry_of(page, key);
        let may_exist = || timeline.may_show(listing, |value| value.is_some());
        if name <= &*page.after {
            continue;
        } else if page.truncated && name > &**last {
            may_go_on = may_go_on || may_exist();
            continue;
        }
        let is_explained = match entries.get(name) {
            None if timeline.may_show(listing, |value| value.is_none()) => continue,
            None => return Err(format!("leaves out {key:?}")),
            Some(None) => is_group && may_exist(),
            Some(&listed) => !is_group && timeline.may_show(listing, |value| value == listed),
        };
        if is_explained {
            unexplained.remove(name);
        }
    }
    match unexplained.pop_first() {
        Some(entry) => Err(format!("shows {entry:?}, which was overwritten, deleted or never written")),
        None if page.truncated && !may_go_on => Err("is truncated, and nothing follows".into()),
        None => Ok(()),
    }
}
