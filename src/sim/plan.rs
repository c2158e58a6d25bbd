//! What a seed draws before its run begins: the cluster, the workload and the faults.

use std::time::Duration;

use super::faults::Hazard;
use super::workload::Action;
use super::world::{CALL_TIMEOUT, Dice, Mishap, Traffic};
use crate::layout::Fence;
use crate::repair::Settings;

pub const BLOCK_BYTES: usize = 48;

/// Leans a run towards the schedules in which one kind of bug shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theme {
    /// Layout changes and no faults. No request may fail.
    Calm,
    /// Any mixture of everything.
    Mixed,
    /// Busy keys over slow links, so that writes stay half done for long.
    Stragglers,
    /// Busy keys while most nodes are replaced and the news of it travels slowly.
    Reshaping,
    /// Nodes that miss deletes, and stay away for longer than the grace period.
    Absences,
    /// Power cuts in the middle of writes, often on all machines at once.
    PowerCuts,
    /// Writes that reach one replica and fail, with little repair to finish them.
    LoneWrites,
    /// Conditional writes that race each other, and the purge of a tombstone.
    Contention,
    /// Conditional writes that are chosen, and then held up while the replicas are replaced.
    Succession,
    /// Replicas that disagree are replaced while nobody looks, and then every key is read.
    Handover,
}

impl Theme {
    pub fn of(seed: u64) -> Self {
        use Theme::*;
        let others = [Calm, Stragglers, Reshaping, Absences, PowerCuts, LoneWrites, Contention, Succession, Handover];
        if seed % 3 == 2 { Mixed } else { others[(seed - seed / 3) as usize % others.len()] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketKind {
    Plain,
    /// Versioned, with object lock.
    Locked,
    /// Plain at first. Versioning is then enabled and suspended while clients work.
    Toggled,
}

/// What follows a burst of requests.
#[derive(Clone, Copy, Debug)]
pub enum Lull {
    UpTo(Duration),
    Of(Duration),
    /// Every key is deleted, and the next burst begins when a node sends such a message.
    Until(Traffic),
    /// The layout is changed, and the next burst begins when this number rises on some node.
    Reshape(fn(Fence) -> u64),
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub theme: Theme,
    pub verbose: bool,
    pub settings: Settings,

    pub machines: usize,
    /// The first machines, which the first layout gives a role.
    pub members: usize,
    pub zones: usize,
    /// No layout has a lower factor, since the run may destroy a copy.
    pub least_replication: u8,
    /// The chance that an episode has a layout change.
    pub reshaping: f64,

    /// The most that a machine adds to a message's trip.
    pub distance: Duration,
    pub disk_delay: Duration,
    /// The longest for which news of the layout to one machine is held up.
    pub gossip_stall: Duration,
    pub mishaps: Vec<Mishap>,
    /// The most by which two clocks differ, or one clock jumps.
    pub skew: Duration,
    /// By weight.
    pub hazards: Vec<(usize, Hazard)>,
    pub most_hazards_in_episode: usize,

    pub episodes: usize,
    pub lulls: Vec<Lull>,
    pub clients: usize,
    /// For each client in each episode.
    pub actions_in_episode: usize,
    pub thinking: Duration,
    pub keys: usize,
    pub actions: Vec<(usize, Action)>,
    /// The share of bodies that are too large for their row.
    pub large_bodies: f64,
    /// The share of writes and deletes that have a condition.
    pub conditions: f64,
    pub bucket: BucketKind,
    /// Whether the newest version of a key may be removed, after which the key is no plain register.
    pub removes_newest: bool,
}

impl Plan {
    /// A cluster of `machines` with three replicas, on which nothing happens unasked.
    pub fn quiet(seed: u64, machines: usize) -> Self {
        let grace = Duration::from_secs(60);
        let settings = Settings {
            block_bytes: BLOCK_BYTES,
            compression_level: None,
            inline_bytes: 20,
            piece_blocks: 16,
            min_part_bytes: 8,
            hint_window: grace / 4,
            sync_interval: grace / 2,
            grace,
            release_delay: grace / 6,
            scrub_interval: Some(2 * grace),
            ..Settings::default()
        };
        Self {
            seed,
            theme: Theme::Calm,
            verbose: false,
            settings,
            machines,
            members: machines,
            zones: 3,
            least_replication: 1,
            reshaping: 0.0,
            distance: Duration::from_millis(2),
            disk_delay: Duration::from_millis(2),
            gossip_stall: Duration::ZERO,
            mishaps: Vec::new(),
            skew: Duration::ZERO,
            hazards: Vec::new(),
            most_hazards_in_episode: 0,
            episodes: 0,
            lulls: Vec::new(),
            clients: 0,
            actions_in_episode: 0,
            thinking: Duration::ZERO,
            keys: 1,
            actions: Vec::new(),
            large_bodies: 0.5,
            conditions: 0.0,
            bucket: BucketKind::Plain,
            removes_newest: false,
        }
    }

    pub fn draw(seed: u64) -> Self {
        let dice = Dice::new(seed);
        let members = dice.weighted(&[(2, 1), (2, 2), (14, 3), (7, 4), (4, 5), (1, 6), (1, 7), (1, 9)]);
        let mut plan = Self {
            theme: Theme::of(seed),
            members,
            zones: dice.within(1..=4),
            reshaping: dice.pick(&[0.0, 0.3, 0.6]),
            distance: dice.millis(0..=10),
            disk_delay: dice.millis(0..=10),
            most_hazards_in_episode: dice.within(1..=3),
            episodes: dice.within(3..=5),
            clients: dice.within(2..=5),
            actions_in_episode: dice.within(5..=10),
            thinking: Duration::from_millis(dice.pick(&[20, 200, 1000])),
            keys: dice.pick(&[2, 4, 8]),
            actions: Action::ALL.map(|(weight, action)| (weight * dice.within(1..=3), action)).into(),
            large_bodies: dice.pick(&[0.2, 0.5, 0.8]),
            conditions: dice.pick(&[0.0, 0.2, 0.6]),
            bucket: dice.weighted(&[(4, BucketKind::Plain), (2, BucketKind::Locked), (1, BucketKind::Toggled)]),
            ..Self::quiet(seed, (members + dice.pick(&[0, 0, 1, 2])).min(9))
        };
        plan.draw_settings(&dice);
        plan.lean(&dice);
        plan.settings.replication = plan.settings.replication.min(plan.members as u8);
        if plan.bucket != BucketKind::Plain {
            plan.removes_newest = plan.bucket == BucketKind::Locked && dice.chance(0.5);
            plan.actions.extend([(3, Action::GetVersion), (6, Action::RemoveVersion), (1, Action::ListVersions)]);
            plan.actions.extend((plan.bucket == BucketKind::Locked).then_some((6, Action::Lock)));
        }
        plan.keep_one_copy_safe(&dice);
        plan
    }

    fn draw_settings(&mut self, dice: &Dice) {
        let grace = Duration::from_secs(dice.pick(&[40, 60, 90]));
        self.settings = Settings {
            replication: dice.weighted(&[(1, 1), (1, 2), (10, 3), (1, 4), (2, 5)]),
            compression_level: dice.chance(0.2).then_some(1),
            block_memory_bytes: dice.pick(&[8 * BLOCK_BYTES, 32 << 10, 1 << 20, 1 << 20]),
            piece_blocks: dice.pick(&[2, 3, 16, 32]),
            hint_window: grace / dice.pick(&[2, 8]),
            hint_cap_bytes: dice.pick(&[0, 1000, 1 << 20, 1 << 20]),
            sync_interval: grace / dice.pick(&[1, 2]),
            grace,
            release_delay: grace / dice.pick(&[4, 10]),
            scrub_interval: Some(2 * grace),
            pace: dice.pick(&[0, 1]),
            ..self.settings.clone()
        };
        self.lulls = [50, 50, 3, 3, 1].map(|part| Lull::UpTo(grace * 3 / 2 / part)).into();
        let most_skew = grace / 2 - 2 * CALL_TIMEOUT;
        self.skew = dice.pick(&[Duration::ZERO, Duration::from_millis(300), most_skew / 2, most_skew]);
    }

    fn lean(&mut self, dice: &Dice) {
        use Hazard::*;
        let (grace, millis) = (self.settings.grace, Duration::from_millis);
        let mishap = |traffic, loss, share, most| Mishap { traffic, spared: 0, loss, delay: (share, millis(most)) };
        let some_machines = dice.within(0..=511) & dice.within(0..=511) | 1 << dice.within(0..=5);
        let uneven_syncs = Mishap { spared: some_machines, ..mishap(Traffic::Comparison, 0.0, 1.0, 2000) };
        let small_objects = |plan: &mut Self| {
            (plan.clients, plan.large_bodies, plan.bucket) = (dice.within(4..=6), 0.05, BucketKind::Plain);
            plan.actions = vec![(6, Action::Put), (18, Action::Get), (1, Action::Delete), (1, Action::List)];
        };
        let three_replicas = |plan: &mut Self| {
            (plan.settings.replication, plan.members) = (3, plan.members.clamp(3, 5));
            plan.machines = plan.machines.clamp(plan.members, 6);
        };
        let replacements = |plan: &mut Self| {
            (plan.members, plan.machines, plan.settings.replication, plan.reshaping) = (3, 6, 3, 1.0);
            (plan.episodes, plan.lulls) = (2, vec![Lull::UpTo(grace / 10)]);
        };
        match self.theme {
            Theme::Calm => self.reshaping = 0.6,
            Theme::Mixed => {
                self.hazards = Hazard::ALL.iter().map(|&hazard| (dice.within(0..=2), hazard)).collect();
                self.hazards.push((1, dice.pick(Hazard::ALL)));
                self.most_hazards_in_episode += 1;
                self.mishaps.extend(dice.chance(0.3).then(|| mishap(Traffic::Commit, 0.1, 0.3, 1000)));
            }
            Theme::Stragglers => {
                three_replicas(self);
                small_objects(self);
                (self.keys, self.actions_in_episode, self.thinking) = (dice.within(1..=4), 12, millis(50));
                self.reshaping = 0.1;
                self.mishaps = vec![mishap(Traffic::Commit, 0.2, 0.7, 500), mishap(Traffic::Ballot, 0.05, 0.2, 200)];
                self.hazards = vec![(2, Delay), (2, Loss), (1, Duplication), (1, SlowDisk), (1, Pause), (1, ClockJump)];
            }
            Theme::Reshaping => {
                replacements(self);
                small_objects(self);
                (self.keys, self.actions_in_episode, self.thinking) = (8, 36, millis(250));
                (self.episodes, self.reshaping, self.lulls) = (3, 0.0, vec![Lull::Reshape(|fence| fence.newest)]);
                self.conditions = dice.pick(&[0.0, 0.0, 0.3]);
                self.mishaps = vec![
                    mishap(Traffic::Gossip, 0.0, 1.0, dice.pick(&[200, 400])),
                    mishap(Traffic::Commit, dice.pick(&[0.0, 0.3, 0.6]), 0.1, 500),
                    dice.pick(&[uneven_syncs, mishap(Traffic::Comparison, 0.0, 1.0, 400)]),
                ];
                (self.hazards, self.most_hazards_in_episode) = (vec![(3, Duplication), (1, Partition), (1, Crash)], 1);
            }
            Theme::Absences => {
                three_replicas(self);
                (self.keys, self.episodes, self.most_hazards_in_episode) = (8, 3, 1);
                self.lulls = vec![Lull::UpTo(grace), Lull::Of(grace * 3 / 2)];
                self.actions.push((20, Action::Delete));
                self.hazards = vec![(4, Absence), (1, LostDisk)];
            }
            Theme::PowerCuts => {
                (self.keys, self.most_hazards_in_episode) = (8, 3);
                self.hazards = vec![(2, Blackout), (2, Crash), (2, FailingDisk), (1, FullDisk)];
            }
            Theme::LoneWrites => {
                three_replicas(self);
                (self.keys, self.large_bodies, self.skew, self.reshaping) = (8, 0.9, Duration::ZERO, 0.1);
                (self.settings.sync_interval, self.settings.release_delay) = (grace, grace / 20);
                self.lulls = vec![Lull::Of(grace / 12), Lull::Of(grace / 12), Lull::UpTo(grace * 2)];
                self.actions = vec![(6, Action::Put), (6, Action::Get), (3, Action::Delete), (2, Action::Copy)];
                self.mishaps = vec![mishap(Traffic::Commit, 0.5, 0.0, 0)];
                self.hazards = vec![(1, Loss), (1, FullDisk), (1, FailingDisk)];
            }
            Theme::Contention => {
                three_replicas(self);
                small_objects(self);
                (self.keys, self.conditions, self.large_bodies) = (dice.within(1..=3), dice.pick(&[0.7, 1.0]), 0.2);
                (self.actions_in_episode, self.thinking, self.reshaping) = (6, millis(dice.pick(&[5, 100])), 0.1);
                self.actions = vec![(10, Action::Put), (4, Action::Get), (4, Action::Delete), (1, Action::List)];
                self.lulls = [Traffic::Purge, Traffic::Purge, Traffic::Ballot].map(Lull::Until).into();
                let (loss, most) = (dice.pick(&[0.0, 0.15]), dice.pick(&[50, 500]));
                self.mishaps = [Traffic::Commit, Traffic::Ballot].map(|kind| mishap(kind, loss, 0.3, most)).into();
                self.mishaps.push(mishap(Traffic::Purge, 0.3, 0.5, 2000));
                self.hazards = vec![(2, Duplication), (2, ClockJump), (1, Delay), (1, Crash), (1, Pause)];
            }
            Theme::Handover => {
                replacements(self);
                small_objects(self);
                (self.keys, self.conditions, self.actions_in_episode, self.thinking) = (8, 0.0, 12, millis(60));
                (self.episodes, self.reshaping, self.lulls) = (3, 0.0, vec![Lull::Reshape(|fence| fence.read)]);
                (self.settings.hint_cap_bytes, self.gossip_stall) = (0, millis(dice.pick(&[0, 500, 1500])));
                self.mishaps = vec![mishap(Traffic::Commit, 0.3, 0.0, 0), uneven_syncs];
                self.actions.push((8, Action::Put));
                self.hazards = vec![(4, Deafness), (1, Duplication), (1, SlowDisk), (1, Crash)];
            }
            Theme::Succession => {
                replacements(self);
                small_objects(self);
                (self.keys, self.conditions, self.actions_in_episode, self.thinking) = (8, 1.0, 8, millis(400));
                (self.distance, self.disk_delay) = (millis(2), millis(2));
                self.actions = vec![(10, Action::Put), (2, Action::Get), (1, Action::Delete)];
                self.mishaps = vec![mishap(Traffic::Commit, 0.0, 1.0, 2000)];
                self.hazards = vec![(2, Duplication), (2, ClockJump), (1, Pause)];
            }
        }
    }

    /// A run loses a disk or has rot, never both, and only with enough replicas to survive it.
    fn keep_one_copy_safe(&mut self, dice: &Dice) {
        let (kept, needed) = dice.pick(&[(Hazard::LostDisk, 3), (Hazard::Rot, 2)]);
        let may_destroy = self.settings.replication >= needed;
        self.hazards.retain(|&(weight, hazard)| {
            weight > 0 && (!matches!(hazard, Hazard::LostDisk | Hazard::Rot) || (hazard == kept && may_destroy))
        });
        if self.hazards.iter().any(|&(_, hazard)| hazard == kept) {
            self.least_replication = needed;
        }
    }

    /// With the skew, a call's time-out and the pause at its other end, still under half the grace period.
    pub fn longest_pause(&self) -> Duration {
        (self.settings.grace / 2 - self.skew - CALL_TIMEOUT) * 3 / 4
    }
}
