//! Lifecycle rules, and when they make something due. Pure.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Tags;
use crate::env::Time;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub id: String,
    pub enabled: bool,
    pub filter: Filter,
    pub expiration: Option<Expiration>,
    pub noncurrent: Option<NoncurrentExpiration>,
    /// Unfinished uploads are aborted this long after they began.
    pub abort_days: Option<u32>,
}

/// All that is given must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub prefix: Option<String>,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    /// The rule had a prefix of its own and no filter. Clients expect to get back the form that they sent.
    pub is_bare_prefix: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiration {
    Days(u32),
    Date(Time),
    /// Whether to remove a delete marker that is its key's only version.
    LoneMarkers(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoncurrentExpiration {
    /// Counted from when the next version was written.
    pub days: u32,
    /// This many of the newest noncurrent versions stay, whatever their age.
    pub kept: Option<u32>,
}

/// What a filter looks at.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub key: &'a str,
    pub size: u64,
    /// With `None` they have not been read yet, and are taken to match.
    pub tags: Option<&'a Tags>,
}

impl Filter {
    fn matches(&self, Subject { key, size, tags }: Subject<'_>) -> bool {
        key.starts_with(self.prefix.as_deref().unwrap_or_default())
            && self.larger_than.is_none_or(|bound| size > bound)
            && self.smaller_than.is_none_or(|bound| size < bound)
            && tags.is_none_or(|tags| self.tags.iter().all(|(name, value)| tags.get(name) == Some(value)))
    }
}

/// A bucket's rules, with the length of a day. Each method gives the earliest time that any rule sets.
#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    pub(super) rules: &'a [Rule],
    pub(super) day: Duration,
}

/// The start of the first day that begins at or after `time`.
pub fn next_midnight(time: Time, day: Duration) -> Time {
    let day = (Time(0) + day).0.max(1);
    Time(time.0.div_ceil(day).saturating_mul(day))
}

impl<'a> Schedule<'a> {
    fn after(self, time: Time, days: u32) -> Time {
        next_midnight(time + self.day.saturating_mul(days), self.day)
    }

    fn earliest(self, subject: Subject<'_>, due: impl Fn(&Rule) -> Option<Time>) -> Option<(Time, &'a Rule)> {
        let applying = self.rules.iter().filter(|rule| rule.enabled && rule.filter.matches(subject));
        applying.filter_map(|rule| Some((due(rule)?, rule))).min_by_key(|&(time, _)| time)
    }

    pub fn current(self, subject: Subject<'_>, written: Time) -> Option<(Time, &'a Rule)> {
        self.earliest(subject, |rule| match rule.expiration? {
            Expiration::Days(days) => Some(self.after(written, days)),
            Expiration::Date(date) => Some(date),
            Expiration::LoneMarkers(_) => None,
        })
    }

    /// `newer` counts the noncurrent versions that are newer than this one.
    pub(super) fn noncurrent(self, subject: Subject<'_>, replaced: Time, newer: u32) -> Option<(Time, &'a Rule)> {
        self.earliest(subject, |rule| {
            let NoncurrentExpiration { days, kept } = rule.noncurrent?;
            (newer >= kept.unwrap_or(0)).then(|| self.after(replaced, days))
        })
    }

    pub(super) fn lone_marker(self, subject: Subject<'_>, written: Time) -> Option<(Time, &'a Rule)> {
        self.earliest(subject, |rule| match rule.expiration? {
            Expiration::Days(days) => Some(self.after(written, days)),
            Expiration::Date(date) => Some(date),
            Expiration::LoneMarkers(removed) => removed.then_some(written),
        })
    }

    /// A rule that aborts uploads has no filter but a prefix.
    pub(super) fn upload(self, key: &str, initiated: Time) -> Option<(Time, &'a Rule)> {
        self.earliest(Subject { key, size: 0, tags: None }, |rule| Some(self.after(initiated, rule.abort_days?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_micros(100);
    const ANY: Subject = Subject { key: "logs/a", size: 10, tags: None };

    fn expiring(days: u32, filter: Filter) -> Rule {
        Rule { enabled: true, filter, expiration: Some(Expiration::Days(days)), ..Rule::default() }
    }

    fn due(rules: &[Rule], subject: Subject<'_>) -> Option<u64> {
        Schedule { rules, day: DAY }.current(subject, Time(130)).map(|(time, _)| time.0)
    }

    #[test]
    fn the_earliest_enabled_rule_wins_and_rounds_up_to_midnight() {
        let disabled = Rule { enabled: false, ..expiring(1, Filter::default()) };
        assert_eq!(due(&[expiring(5, Filter::default()), disabled, expiring(2, Filter::default())], ANY), Some(400));
    }

    #[test]
    fn every_part_of_a_filter_must_hold() {
        let tags = Tags::from([("kind".into(), "old".into())]);
        let (prefix, larger_than, smaller_than) = (Some("logs/".into()), Some(9), Some(11));
        let rules =
            [expiring(1, Filter { prefix, tags: tags.clone(), larger_than, smaller_than, is_bare_prefix: false })];
        assert_eq!(due(&rules, Subject { tags: Some(&tags), ..ANY }), Some(300));
        let none = Tags::new();
        for other in [
            Subject { key: "log", ..ANY },
            Subject { size: 9, ..ANY },
            Subject { size: 11, ..ANY },
            Subject { tags: Some(&none), ..ANY },
        ] {
            assert_eq!(due(&rules, other), None);
        }
    }

    #[test]
    fn the_newest_noncurrent_versions_are_kept() {
        let noncurrent = Some(NoncurrentExpiration { days: 1, kept: Some(2) });
        let rules = [Rule { enabled: true, noncurrent, ..Rule::default() }];
        let due = |newer| Schedule { rules: &rules, day: DAY }.noncurrent(ANY, Time(100), newer).map(|(time, _)| time);
        assert_eq!([due(0), due(1), due(2)], [None, None, Some(Time(200))]);
    }
}
