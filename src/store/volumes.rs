//! Several data directories as one volume.
//!
//! A segment lies whole in one directory, and is found by listing them all at the start. So files may be moved
//! between the directories of a stopped node. A new segment goes where the least share of the capacity is used.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::RwLock;

use std::path::PathBuf;

use super::disk::{Room, SegmentId, Volume};
use super::files::Files;
use crate::fault::{Fault, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataDir {
    pub path: PathBuf,
    pub usage: DirUse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirUse {
    /// Its share of new data, beside the other directories. It is no limit.
    Capacity(u64),
    /// It takes no new data.
    ReadOnly,
    /// The operator says that it is lost, or that its files were moved to another.
    Gone,
}

impl DataDir {
    pub fn only(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), usage: DirUse::Capacity(u64::MAX) }
    }
}

/// A directory takes at least this many turns to fill, so that small ones are filled in proportion too.
const LEAST_SEGMENTS: u64 = 64;

struct Member {
    files: Files,
    device: u64,
    /// `None` takes no new segments.
    capacity: Option<u64>,
    used_bytes: AtomicU64,
    /// Whether its last write failed. It is then chosen last.
    is_failing: AtomicBool,
}

impl Member {
    fn has_room(&self) -> bool {
        self.capacity.is_some() && self.files.room().is_ok_and(|room| !room.is_low())
    }

    fn rank(&self) -> (bool, u128) {
        let used = u128::from(self.used_bytes.load(Relaxed)) << 64;
        (self.is_failing.load(Relaxed), used / u128::from(self.capacity.unwrap_or(0).max(1)))
    }

    fn note<T>(&self, written: Result<T>) -> Result<T> {
        self.is_failing.store(written.is_err(), Relaxed);
        written
    }

    /// Space on a disk that cannot be written stays used, and that is no failure.
    fn free(&self, segment: SegmentId, free: impl FnOnce(&Files) -> Result<()>) -> Result<()> {
        let before = self.files.stored_bytes(segment)?;
        let outcome = free(&self.files);
        let freed = before.saturating_sub(self.files.stored_bytes(segment)?);
        self.used_bytes.update(Relaxed, Relaxed, |used| used.saturating_sub(freed));
        outcome.or_else(|fault| if self.capacity.is_none() { Ok(()) } else { Err(fault) })
    }
}

pub struct Volumes {
    members: Vec<Member>,
    homes: RwLock<BTreeMap<SegmentId, usize>>,
}

impl Volumes {
    pub fn open(dirs: &[&DataDir], fsync: bool) -> Result<Self> {
        let (mut members, mut homes) = (Vec::<Member>::new(), BTreeMap::new());
        for DataDir { path, usage } in dirs {
            let in_dir = |error: io::Error| Fault::Disk(format!("{}: {error}", path.display()));
            let (files, mut used_bytes) = (Files::open(path, fsync).map_err(in_dir)?, 0);
            for segment in files.list()? {
                used_bytes += files.stored_bytes(segment)?;
                if homes.insert(segment, members.len()).is_some() {
                    let path = path.display();
                    return Err(Fault::Refused(format!(
                        "segments/{segment:016x} is in {path} and in another data_dir; keep only the whole copy"
                    )));
                }
            }
            members.push(Member {
                files,
                device: path.metadata().map_err(in_dir)?.dev(),
                capacity: if let DirUse::Capacity(bytes) = *usage { Some(bytes) } else { None },
                used_bytes: used_bytes.into(),
                is_failing: false.into(),
            });
        }
        Ok(Self { members, homes: homes.into() })
    }

    fn home(&self, segment: SegmentId) -> Option<&Member> {
        self.members.get(*self.homes.read().get(&segment)?)
    }

    fn writable(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.capacity.is_some())
    }
}

impl Volume for Volumes {
    fn create(&self, segment: SegmentId) -> Result<()> {
        let mut candidates: Vec<_> = self.members.iter().enumerate().filter(|(_, member)| member.has_room()).collect();
        candidates.sort_by_cached_key(|(_, member)| member.rank());
        let mut outcome = Err(Fault::DiskFull);
        for (at, member) in candidates {
            outcome = member.note(member.files.create(segment));
            if outcome.is_ok() {
                self.homes.write().insert(segment, at);
                break;
            }
            // It may have been made and not synced.
            drop(member.files.remove(segment));
        }
        outcome
    }

    fn is_full(&self, segment: SegmentId, length: u64) -> bool {
        let takes_more = |home: &Member| length <= home.capacity.unwrap_or(0) / LEAST_SEGMENTS && home.has_room();
        !self.home(segment).is_some_and(takes_more)
    }

    fn append(&self, segment: SegmentId, pieces: &[Bytes]) -> Result<()> {
        let home = self.home(segment).ok_or_else(|| Fault::Disk(format!("segment {segment:016x} is missing")))?;
        home.used_bytes.fetch_add(pieces.iter().map(|piece| piece.len() as u64).sum(), Relaxed);
        home.note(home.files.append(segment, pieces))
    }

    fn read(&self, segment: SegmentId, offset: u64, length: usize) -> Result<Bytes> {
        self.home(segment).map_or(Ok(Bytes::new()), |home| home.files.read(segment, offset, length))
    }

    fn punch(&self, segment: SegmentId, start: u64, end: Option<u64>) -> Result<()> {
        self.home(segment).map_or(Ok(()), |home| home.free(segment, |files| files.punch(segment, start, end)))
    }

    fn remove(&self, segment: SegmentId) -> Result<()> {
        self.home(segment).map_or(Ok(()), |home| home.free(segment, |files| files.remove(segment)))?;
        self.homes.write().remove(&segment);
        Ok(())
    }

    fn list(&self) -> Result<Vec<SegmentId>> {
        Ok(self.homes.read().keys().copied().collect())
    }

    fn quarantine(&self, name: &str, bytes: Option<&[u8]>) -> Result<()> {
        let mut outcomes = self.writable().map(|member| member.files.quarantine(name, bytes));
        if bytes.is_none() {
            return outcomes.collect();
        }
        // The first directory that works keeps it.
        let first = outcomes.next().unwrap_or(Ok(()));
        first.or_else(|fault| outcomes.find(Result::is_ok).unwrap_or(Err(fault)))
    }

    /// Of the file systems that can take new data, each counted once.
    fn room(&self) -> Result<Room> {
        let rooms = self.writable().filter_map(|member| Some((member.device, member.files.room().ok()?)));
        let add = |sum: Room, room: Room| Room {
            free_bytes: sum.free_bytes.saturating_add(if room.is_low() { 0 } else { room.free_bytes }),
            total_bytes: sum.total_bytes.saturating_add(room.total_bytes),
        };
        Ok(rooms.collect::<BTreeMap<_, _>>().into_values().fold(Room::default(), add))
    }
}
