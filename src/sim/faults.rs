//! The things that go wrong. Each ends by itself, or when the world is healed.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use super::world::{Ailment, LONGEST_DELAY, Link, Machine, World, tell, wait};

/// Declares `Hazard` together with its list, so that no hazard can be left out of that.
macro_rules! hazards {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Hazard {
            $($(#[$doc])* $name,)*
        }

        impl Hazard {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

hazards! {
    Loss,
    Delay,
    Duplication,
    /// Some machines hear nothing of the layout, while their other calls go through.
    Deafness,
    Partition,
    OneWayPartition,
    Pause,
    Crash,
    /// Every machine loses power at once.
    Blackout,
    /// A machine is off or cut off for up to twice the grace period.
    Absence,
    ClockJump,
    FullDisk,
    FailingDisk,
    SlowDisk,
    Rot,
    LostDisk,
}

use Hazard::*;

/// Keeps the faults of one run within what the cluster promises to survive.
#[derive(Default)]
pub struct Nemesis {
    has_destroyed_disk: Cell<bool>,
    /// Pauses keep apart, so that one request does not sit through several.
    next_pause: Cell<Duration>,
    is_anyone_absent: Cell<bool>,
}

impl Nemesis {
    pub async fn until_nobody_is_absent(&self) {
        while self.is_anyone_absent.get() {
            wait(Duration::from_secs(1)).await;
        }
    }

    /// Most faults last for up to `span`, the time for which clients are busy.
    pub async fn strike(&self, w: &World, hazard: Hazard, span: Duration) {
        let (dice, duration) = (&w.dice, w.dice.up_to(span));
        let victim = &w.machines[dice.within(0..=w.machines.len() - 1)];
        if !w.is_troubled() {
            return;
        }
        tell!("{hazard:?} for {duration:?}");
        match hazard {
            Loss => {
                let rate = dice.pick(&[0.02, 0.1, 0.4]);
                impair(w, some_links(w), duration, |link, on| link.loss = if on { rate } else { 0.0 }).await;
            }
            Delay => {
                let most = dice.pick(&[LONGEST_DELAY / 40, LONGEST_DELAY / 5, LONGEST_DELAY]);
                impair(w, some_links(w), duration, |link, on| link.delay = most * u32::from(on)).await;
            }
            Duplication => {
                impair(w, some_links(w), duration, |link, on| link.duplication = if on { 0.3 } else { 0.0 }).await;
            }
            Deafness => {
                let links = links_across(w, &dice.pick(&[vec![victim.index], some_machines(w)]));
                impair(w, links, duration, |link, on| count(&mut link.gossip_cuts, on)).await;
            }
            Partition => impair(w, links_across(w, &some_machines(w)), duration, cut).await,
            OneWayPartition => {
                let (mut links, inward) = (links_across(w, &[victim.index]), dice.chance(0.5));
                links.retain(|&(_, to)| (to == victim.index) == inward && dice.chance(0.7));
                impair(w, links, duration, cut).await;
            }
            Pause if w.elapsed() >= self.next_pause.get() => {
                self.next_pause.set(w.elapsed() + w.plan.settings.grace);
                victim.pause(dice.up_to(w.plan.longest_pause())).await;
            }
            Crash => {
                victim.disk().cut_power_during_next_write(Some(duration));
                w.endure(dice.up_to(span / 4)).await;
                victim.disk().cut_power_during_next_write(None);
                if w.is_troubled() && dice.chance(0.5) {
                    victim.crash(duration);
                }
            }
            Blackout => w.machines.iter().for_each(|machine| machine.crash(dice.up_to(duration / 4))),
            Absence if !self.is_anyone_absent.replace(true) => {
                let duration = w.plan.settings.grace / 4 + dice.up_to(w.plan.settings.grace * 7 / 4);
                if dice.chance(0.5) {
                    victim.crash(duration);
                    w.endure(duration).await;
                } else {
                    impair(w, links_across(w, &[victim.index]), duration, cut).await;
                }
                self.is_anyone_absent.set(false);
            }
            ClockJump => set_clock(w, victim),
            FullDisk => ail(w, victim, dice.pick(&[Ailment::Low, Ailment::Full]), duration).await,
            FailingDisk => ail(w, victim, Ailment::Failing(dice.pick(&[0.02, 0.2, 1.0])), duration).await,
            SlowDisk => ail(w, victim, Ailment::Slow(dice.millis(10..=300)), duration).await,
            Rot => rot(w, 1),
            LostDisk if !self.has_destroyed_disk.replace(true) => victim.lose_disk(duration),
            Pause | Absence | LostDisk => {}
        }
    }
}

/// The extremes are the likeliest.
pub fn set_clock(w: &World, machine: &Machine) {
    machine.clock_ahead.set(w.dice.pick(&[Duration::ZERO, w.dice.up_to(w.plan.skew), w.plan.skew]));
    tell!("the clock of machine {} is {:?} ahead", machine.index, machine.clock_ahead.get());
}

/// Rots copies of a few blocks. A block keeps one good copy, and gets at most `most_copies` bad ones.
pub fn rot(w: &World, most_copies: usize) {
    let disks = w.machines.iter().map(Machine::disk);
    let copies: Vec<_> = disks.flat_map(|disk| disk.extents().into_iter().map(move |e| (disk.clone(), e))).collect();
    let hashes = BTreeSet::from_iter(copies.iter().map(|(_, extent)| extent.hash));
    for hash in w.dice.shuffled(hashes).into_iter().take(4) {
        let of_block = copies.iter().filter(|(_, extent)| extent.hash == hash);
        let (good, bad): (Vec<_>, Vec<_>) = of_block.partition(|(_, extent)| extent.is_intact);
        for (disk, extent) in w.dice.shuffled(good).into_iter().skip(1).take(most_copies.saturating_sub(bad.len())) {
            tell!("a copy of block {hash:?} rots");
            disk.rot(*extent);
        }
    }
}

async fn ail(w: &World, machine: &Machine, ailment: Ailment, duration: Duration) {
    tell!("the disk of machine {} is {ailment:?}", machine.index);
    let disk = machine.disk();
    disk.suffer(Some(ailment));
    w.endure(duration).await;
    disk.suffer(None);
}

async fn impair(w: &World, links: Vec<(usize, usize)>, duration: Duration, switch: impl Fn(&mut Link, bool)) {
    tell!("on the links {links:?} for {duration:?}");
    w.network.alter(&links, |link| switch(link, true));
    w.endure(duration).await;
    w.network.alter(&links, |link| switch(link, false));
}

fn cut(link: &mut Link, on: bool) {
    count(&mut link.cuts, on);
}

fn count(faults: &mut u32, on: bool) {
    *faults = if on { *faults + 1 } else { *faults - 1 };
}

fn all_links(w: &World) -> impl Iterator<Item = (usize, usize)> {
    let count = w.machines.len();
    (0..count).flat_map(move |from| (0..count).map(move |to| (from, to))).filter(|(from, to)| from != to)
}

fn some_links(w: &World) -> Vec<(usize, usize)> {
    let share = w.dice.pick(&[0.3, 0.6, 1.0]);
    all_links(w).filter(|_| w.dice.chance(share)).collect()
}

/// At most half of them.
fn some_machines(w: &World) -> Vec<usize> {
    let mut machines = w.dice.shuffled(0..w.machines.len());
    machines.truncate(w.dice.within(1..=machines.len().div_ceil(2)));
    machines
}

/// Both ways between `side` and the rest.
fn links_across(w: &World, side: &[usize]) -> Vec<(usize, usize)> {
    all_links(w).filter(|(from, to)| side.contains(from) != side.contains(to)).collect()
}
