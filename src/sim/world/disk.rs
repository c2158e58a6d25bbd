//! A disk in memory, which holds both the database and the block volume.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::{World, world};
use crate::block::BlockHash;
use crate::fault::{Fault, Result};
use crate::store::{Batch, KeyRange, Kv, Room, SegmentId, Space, Step, Visitor, Volume, decode};

/// After this long the kernel has written back what nobody synced.
const WRITE_BACK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub enum Ailment {
    /// There is room only for deleting.
    Low,
    /// Every write fails.
    Full,
    /// Each read or write fails with this probability.
    Failing(f64),
    /// Each operation may take this long.
    Slow(Duration),
}

#[derive(Default)]
struct Condition {
    powered: bool,
    ailment: Option<Ailment>,
    /// The power fails during the next write, and stays off for this long.
    doom: Option<Duration>,
    /// For each write that was not synced: when it was made, and what undoes it.
    unsynced: Vec<(Duration, Batch)>,
    /// The last write, if it failed. It may be in the log all the same, and appear after a restart.
    in_doubt: Option<Batch>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cell {
    Good(u8),
    Rotten(u8),
    Hole,
}

/// A block that the index names.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub hash: BlockHash,
    pub is_intact: bool,
    pub length: usize,
    segment: SegmentId,
    offset: usize,
}

pub struct Disk {
    machine: usize,
    condition: Mutex<Condition>,
    spaces: RwLock<[BTreeMap<Vec<u8>, Bytes>; Space::ALL.len()]>,
    segments: Mutex<BTreeMap<SegmentId, Vec<Cell>>>,
}

impl Disk {
    pub(super) fn new(machine: usize) -> Arc<Self> {
        let (condition, spaces, segments) = Default::default();
        Arc::new(Self { machine, condition, spaces, segments })
    }

    pub fn suffer(&self, ailment: Option<Ailment>) {
        self.condition.lock().ailment = ailment;
    }

    pub fn cut_power_during_next_write(&self, downtime: Option<Duration>) {
        self.condition.lock().doom = downtime;
    }

    pub(super) fn power_on(&self) {
        self.condition.lock().powered = true;
    }

    pub(super) fn power_off(&self) {
        let w = world();
        let Condition { unsynced, in_doubt, .. } = {
            let mut condition = self.condition.lock();
            let off = Condition { ailment: condition.ailment, ..Condition::default() };
            std::mem::replace(&mut *condition, off)
        };
        in_doubt.iter().filter(|_| w.dice.chance(0.5)).for_each(|batch| self.apply(batch));
        let lost = unsynced.iter().rev().take_while(|(made, _)| *made + WRITE_BACK > w.elapsed());
        lost.for_each(|(_, undo)| self.apply(undo));
    }

    pub(super) fn erase(&self) {
        *self.spaces.write() = Default::default();
        self.segments.lock().clear();
    }

    pub(super) fn draw_delay(&self, w: &World) -> Duration {
        match self.condition.lock().ailment {
            Some(Ailment::Slow(longest)) => w.dice.up_to(longest),
            _ if w.dice.chance(0.5) => Duration::ZERO,
            _ => w.dice.up_to(w.plan.disk_delay),
        }
    }

    /// Looks at the database from outside, whatever state the machine is in.
    pub fn inspect<T>(&self, space: Space, look: impl FnOnce(&BTreeMap<Vec<u8>, Bytes>) -> T) -> T {
        look(&self.spaces.read()[space as usize])
    }

    pub fn extents(&self) -> Vec<Extent> {
        let segments = self.segments.lock();
        let extent = |(slot, value): (&Vec<u8>, &Bytes)| {
            let number = |at: usize| u64::from_be_bytes(slot[at..at + 8].try_into().unwrap());
            let (hash, length): (BlockHash, u32) = decode("the block index", value).unwrap();
            let (segment, offset, length) = (number(1), number(9) as usize, length as usize);
            let cells = segments.get(&segment).and_then(|cells| cells.get(offset..offset + length));
            let is_intact = cells.is_some_and(|cells| cells.iter().all(|cell| matches!(cell, Cell::Good(_))));
            Extent { hash, is_intact, length, segment, offset }
        };
        self.inspect(Space::Blocks, |index| index.range(b"s".to_vec()..).map(extent).collect())
    }

    /// Damages the first byte too, since a compressed block has bytes that do not matter.
    pub fn rot(&self, Extent { segment, offset, length, .. }: Extent) {
        for at in [offset, offset + world().dice.within(0..=length - 1)] {
            let mut segments = self.segments.lock();
            let cell = &mut segments.get_mut(&segment).unwrap()[at];
            if let Cell::Good(byte) = *cell {
                *cell = Cell::Rotten(!byte);
            }
        }
    }

    pub fn volume_bytes(&self) -> usize {
        self.segments.lock().values().flatten().filter(|&&cell| cell != Cell::Hole).count()
    }

    fn apply(&self, batch: &Batch) {
        let mut spaces = self.spaces.write();
        for ((space, key), value) in batch {
            match value {
                Some(value) => spaces[*space as usize].insert(key.clone(), value.clone()),
                None => spaces[*space as usize].remove(key),
            };
        }
    }

    fn check(&self) -> Result<()> {
        match *self.condition.lock() {
            Condition { powered: false, .. } => Err(Fault::Disk("no power".into())),
            Condition { ailment: Some(Ailment::Failing(rate)), .. } if world().dice.chance(rate) => {
                Err(Fault::Disk("input/output error".into()))
            }
            _ => Ok(()),
        }
    }

    /// Passes `write` whether it succeeds, so that it can leave behind what a failed one would.
    fn writing(&self, write: impl FnOnce(bool)) -> Result<()> {
        let Condition { powered, ailment, doom, .. } = *self.condition.lock();
        let outcome = match (ailment, doom) {
            (_, Some(_)) => Err(Fault::Disk("no power".into())),
            (Some(Ailment::Full), _) => Err(Fault::DiskFull),
            _ => self.check(),
        };
        if powered {
            write(outcome.is_ok());
        }
        if let Some(downtime) = doom {
            world().machines[self.machine].crash(downtime);
        }
        outcome
    }
}

impl Kv for Disk {
    fn get(&self, space: Space, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.check().map(|()| self.inspect(space, |values| values.get(key).map(|value| value.to_vec())))
    }

    fn get_cached(&self, space: Space, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        world().dice.chance(0.8).then(|| self.get(space, key))
    }

    fn scan(&self, space: Space, range: &KeyRange, visit: &mut Visitor) -> Result<()> {
        self.check()?;
        self.inspect(space, |values| {
            let mut cursor = values.range::<Vec<u8>, _>(&range.start..);
            while let Some((key, value)) = cursor.next().filter(|(key, _)| range.ends_after(key)) {
                match visit(key, value)? {
                    Step::Next => {}
                    Step::Seek(key) => cursor = values.range(key..),
                    Step::Stop => break,
                }
            }
            Ok(())
        })
    }

    fn write(&self, batch: &Batch) -> Result<()> {
        self.writing(|succeeds| {
            let mut condition = self.condition.lock();
            condition.in_doubt = (!succeeds).then(|| batch.clone());
            if succeeds {
                condition.unsynced.clear();
                self.apply(batch);
            }
        })
    }

    fn write_unsynced(&self, batch: &Batch) -> Result<()> {
        self.writing(|succeeds| {
            if succeeds {
                let before = |(space, key): &(Space, Vec<u8>)| self.inspect(*space, |values| values.get(key).cloned());
                let undo = batch.keys().map(|slot| (slot.clone(), before(slot))).collect();
                self.condition.lock().unsynced.push((world().elapsed(), undo));
                self.apply(batch);
            }
        })
    }

    fn reclaim(&self, _: u64) -> Result<()> {
        self.check()
    }

    fn room(&self) -> Result<Room> {
        let is_low = matches!(self.condition.lock().ailment, Some(Ailment::Low));
        Ok(Room { free_bytes: if is_low { 1 << 20 } else { 1 << 39 }, total_bytes: 1 << 40 })
    }
}

impl Volume for Disk {
    fn create(&self, segment: SegmentId) -> Result<()> {
        self.writing(|succeeds| {
            if succeeds || world().dice.chance(0.5) {
                assert!(self.segments.lock().insert(segment, Vec::new()).is_none(), "a segment was made twice");
            }
        })
    }

    fn append(&self, segment: SegmentId, pieces: &[Bytes]) -> Result<()> {
        self.writing(|succeeds| {
            let bytes = pieces.concat();
            let written = if succeeds { bytes.len() } else { world().dice.within(0..=bytes.len()) };
            let mut segments = self.segments.lock();
            let cells = segments.get_mut(&segment).expect("a segment was removed while it was being filled");
            cells.extend(bytes[..written].iter().copied().map(Cell::Good));
        })
    }

    fn read(&self, segment: SegmentId, offset: u64, length: usize) -> Result<Bytes> {
        self.check()?;
        let byte = |cell: &Cell| if let Cell::Good(byte) | Cell::Rotten(byte) = *cell { byte } else { 0 };
        let segments = self.segments.lock();
        let cells = segments.get(&segment).and_then(|cells| cells.get(offset as usize..)).unwrap_or_default();
        Ok(cells.iter().take(length).map(byte).collect())
    }

    fn punch(&self, segment: SegmentId, start: u64, end: Option<u64>) -> Result<()> {
        self.check()?;
        if let Some(cells) = self.segments.lock().get_mut(&segment) {
            // As in a real file, a hole may reach past the end.
            match end {
                Some(end) => {
                    cells.iter_mut().take(end as usize).skip(start as usize).for_each(|cell| *cell = Cell::Hole)
                }
                None => cells.truncate(start as usize),
            }
        }
        Ok(())
    }

    fn remove(&self, segment: SegmentId) -> Result<()> {
        self.check().map(|()| drop(self.segments.lock().remove(&segment)))
    }

    fn list(&self) -> Result<Vec<SegmentId>> {
        self.check().map(|()| self.segments.lock().keys().copied().collect())
    }

    fn quarantine(&self, _: &str, _: Option<&[u8]>) -> Result<()> {
        self.check()
    }

    fn room(&self) -> Result<Room> {
        Kv::room(self)
    }
}
