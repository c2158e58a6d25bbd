//! Progress of work that a command polls for: a bar on a terminal, and otherwise a line now and then.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::{Instant, sleep};

use super::terminal::tell;
use super::text::{Page, count, span};

/// Short work should return at once, and long work should not keep every node busy with reports.
const POLL: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(2);
const LINE_EVERY: Duration = Duration::from_secs(10);
/// A rate over less time says little.
const BEFORE_ESTIMATE: Duration = Duration::from_secs(1);

pub struct Meter {
    unit: &'static str,
    /// `None` shows nothing.
    bar: Option<ProgressBar>,
    began: Instant,
    /// What was done before we began to watch, and so does not count towards the rate.
    head_start: Option<u64>,
    last_line: Option<(Instant, String)>,
}

impl Meter {
    pub fn new(unit: &'static str, visible: bool) -> Self {
        let style =
            ProgressStyle::with_template("[{bar:20}] {wide_msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = visible.then(|| ProgressBar::new(1).with_style(style.progress_chars("=> ")));
        Self { unit, bar, began: Instant::now(), head_start: None, last_line: None }
    }

    /// Shows the state, and returns when it is time to look again.
    pub async fn show(&mut self, done: u64, total: u64, activity: &str) {
        let (elapsed, total) = (self.began.elapsed(), total.max(done));
        let watched = done.saturating_sub(*self.head_start.get_or_insert(done));
        let line = match time_left(watched, total - done, elapsed) {
            _ if total == 0 => activity.into(),
            Some(left) => format!("{done} of {}, about {} left. {activity}", count(total, self.unit), span(left)),
            None => format!("{done} of {}. {activity}", count(total, self.unit)),
        };
        match &self.bar {
            Some(bar) if !bar.is_hidden() => {
                bar.set_length(total.max(1));
                bar.set_position(done);
                bar.set_message(line);
            }
            Some(_)
                if self.last_line.as_ref().is_none_or(|(at, last)| last != activity || at.elapsed() > LINE_EVERY) =>
            {
                tell(&Page::of(line));
                self.last_line = Some((Instant::now(), activity.into()));
            }
            _ => {}
        }
        sleep((elapsed / 10).clamp(*POLL.start(), *POLL.end())).await;
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

fn time_left(done: u64, remaining: u64, elapsed: Duration) -> Option<Duration> {
    let seconds = (elapsed.as_secs_f64() * remaining as f64 / done as f64).ceil();
    Duration::try_from_secs_f64(seconds).ok().filter(|_| elapsed >= BEFORE_ESTIMATE && remaining > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_follows_the_rate_and_needs_one() {
        let minute = Duration::from_secs(60);
        assert_eq!(time_left(100, 300, minute), Some(3 * minute));
        assert_eq!(time_left(0, 300, minute), None);
        assert_eq!(time_left(100, 300, Duration::from_millis(10)), None);
    }
}
