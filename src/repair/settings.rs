//! Everything that an operator can set below the HTTP layer.

use std::time::Duration;

use crate::table::{Consistency, ReadRepair};

/// A wait for the wall clock is cut into pieces, since the clock may jump.
pub(super) const LONGEST_NAP: Duration = Duration::from_secs(10);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
pub struct Settings {
    /// For the first layout. After that the layout itself holds the factor.
    pub replication: u8,
    pub consistency: Consistency,
    pub read_repair: ReadRepair,

    /// At most `block::MAX_BLOCK_BYTES`.
    pub block_bytes: usize,
    pub compression_level: Option<i32>,
    /// For clients' blocks. Writes that are still on their way to slow replicas may take half as much again.
    pub block_memory_bytes: usize,
    pub inline_bytes: usize,
    pub piece_blocks: usize,
    pub min_part_bytes: u64,

    /// At most half of `grace`, so that no hint outlives a tombstone that overrides it.
    pub hint_window: Duration,
    /// For each target; 0 turns hints off.
    pub hint_cap_bytes: u64,
    /// Whether Merkle sync runs by itself. It always runs on command, and for layout changes.
    pub anti_entropy: bool,
    pub sync_interval: Duration,
    /// How long tombstones and the blocks of unfinished uploads are kept. Clocks must agree to within half of it.
    pub grace: Duration,
    /// How long a replaced object's blocks are kept, for downloads that are still running.
    pub release_delay: Duration,
    /// `None` scrubs only on command.
    pub scrub_interval: Option<Duration>,
    /// What lifecycle rules count in. Only a test wants it shorter.
    pub lifecycle_day: Duration,
    /// After each step, background work rests for this many times as long as the step took.
    pub pace: u32,
    /// The data of a layout change moves at a pace of up to this, while clients would be held up otherwise.
    pub max_pace: u32,
}

impl Settings {
    /// Long enough for a write to have reached its quorum, so that the first look at what it did usually settles it.
    pub(super) fn settling_time(&self) -> Duration {
        self.release_delay / 10
    }

    /// How often a worker asks whether the layout has been settled for long enough.
    pub(super) fn settled_poll(&self) -> Duration {
        LONGEST_NAP.min(self.grace / 8)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replication: 3,
            consistency: Consistency::default(),
            read_repair: ReadRepair::default(),
            block_bytes: 1 << 20,
            compression_level: Some(1),
            block_memory_bytes: 64 << 20,
            inline_bytes: 4096,
            piece_blocks: 256,
            min_part_bytes: 5 << 20,
            hint_window: 3 * HOUR,
            hint_cap_bytes: 256 << 20,
            anti_entropy: true,
            sync_interval: 2 * MINUTE,
            grace: 24 * HOUR,
            release_delay: 30 * MINUTE,
            scrub_interval: Some(30 * 24 * HOUR),
            lifecycle_day: 24 * HOUR,
            pace: 1,
            max_pace: 15,
        }
    }
}
