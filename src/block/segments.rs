//! Appends blocks to large files, so that many share one sync and none needs a file of its own.
//!
//! Segments hold nothing but blocks, back to back. A segment is never appended to again after a
//! restart or a failed write, so a torn tail can never lie before a block that was acknowledged.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::store::{Group, SegmentId, Volume};

const SEGMENT_BYTES: u64 = 256 << 20;
const APPEND_BYTES: usize = 8 << 20;

/// Durable bytes. While this exists the index may not know of them yet, so their segment is not trimmed.
pub struct Appended {
    pub segment: SegmentId,
    pub offset: u64,
    _in_use: Arc<()>,
}

type Job = (Bytes, Box<dyn FnOnce(Result<Appended>) + Send>);

#[derive(Default)]
struct State {
    /// The end of the segment that is being filled.
    tail: Option<Appended>,
    in_use: BTreeMap<SegmentId, Weak<()>>,
}

pub struct Segments {
    appends: Group<Job>,
    state: Arc<Mutex<State>>,
}

impl Segments {
    pub fn new(env: Env, volume: Arc<dyn Volume>) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let appends = Group::new(env.clone(), APPEND_BYTES, move |jobs: Vec<Job>| {
            let pieces: Vec<_> = jobs.iter().map(|(bytes, _)| bytes.clone()).collect();
            let mut start = append(&env, &*volume, &shared, &pieces);
            for (bytes, then) in jobs {
                then(start.as_mut().map(|start| start.advance(bytes.len())).map_err(|fault| fault.clone()));
            }
        });
        Self { appends, state }
    }

    /// `then` runs on the appending thread, whether or not the caller is still waiting.
    pub fn append(&self, bytes: Bytes, then: impl FnOnce(Result<Appended>) + Send + 'static) {
        self.appends.submit(bytes.len(), (bytes, Box::new(then)));
    }

    /// Stops appending to `segment`. Returns whether the index now knows all that is in it.
    pub fn seal(&self, segment: SegmentId) -> bool {
        let mut state = self.state.lock();
        state.tail.take_if(|tail| tail.segment == segment);
        state.in_use.retain(|_, users| users.strong_count() > 0);
        !state.in_use.contains_key(&segment)
    }
}

impl Appended {
    /// Returns this place, and moves past `bytes`.
    fn advance(&mut self, bytes: usize) -> Self {
        let place = Self { _in_use: self._in_use.clone(), ..*self };
        self.offset += bytes as u64;
        place
    }
}

/// Returns where the first piece went.
fn append(env: &Env, volume: &dyn Volume, state: &Mutex<State>, pieces: &[Bytes]) -> Result<Appended> {
    if volume.room()?.is_low() {
        return Err(Fault::DiskFull);
    }
    let (start, is_new) = {
        let mut state = state.lock();
        let filling =
            state.tail.take().filter(|tail| tail.offset < SEGMENT_BYTES && !volume.is_full(tail.segment, tail.offset));
        let is_new = filling.is_none();
        // Ids are random, so one is never used twice, whatever was deleted or restored.
        let mut tail =
            filling.unwrap_or_else(|| Appended { segment: env.random_u64(), offset: 0, _in_use: Arc::new(()) });
        state.in_use.insert(tail.segment, Arc::downgrade(&tail._in_use));
        let start = tail.advance(pieces.iter().map(Bytes::len).sum());
        state.tail = Some(tail);
        (start, is_new)
    };
    let created = if is_new { volume.create(start.segment) } else { Ok(()) };
    created.and_then(|()| volume.append(start.segment, pieces)).inspect_err(|_| state.lock().tail = None)?;
    Ok(start)
}
