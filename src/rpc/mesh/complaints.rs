//! Warnings about a mistake that shows again at every retry.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{debug, warn};

/// Often enough that the end of a log shows it.
const REPEAT_AFTER: Duration = Duration::from_secs(300);

/// Room for two about each node of the largest cluster, and a bound on what strangers can make us log.
const MAX_DISTINCT: usize = 128;

#[derive(Default)]
pub struct Complaints(Mutex<BTreeMap<String, Instant>>);

impl Complaints {
    pub fn report(&self, message: String) {
        let mut recent = self.0.lock();
        recent.retain(|_, logged| logged.elapsed() < REPEAT_AFTER);
        if recent.len() < MAX_DISTINCT && !recent.contains_key(&message) {
            warn!("{message}");
            recent.insert(message, Instant::now());
        } else {
            debug!("{message}");
        }
    }

    #[cfg(test)]
    pub fn recent(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}
