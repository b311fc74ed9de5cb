//! The nemesis: picks faults at random from those that the seed has switched on, and undoes each one later.
//!
//! A crash at a random time seldom hits a short, delicate step such as a rollback. So the nemesis also reads
//! the trace, and arms a crash when a node's event shows that such a step has begun.

use std::collections::BTreeMap;
use std::time::Duration;

use matchpoint_engine::Mark;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::clock;
use crate::settings::{Settings, millis};
use crate::trace::{self, Activity, Source};
use crate::world::{Aim, Crash, World};

macro_rules! faults {
    ($($(#[$doc:meta])* $name:ident,)* ; $($(#[$mode_doc:meta])* $of_mode:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault {
            $($(#[$doc])* $name,)*
            $($(#[$mode_doc])* $of_mode,)*
        }

        impl Fault {
            /// The faults that a seed may have in any mode.
            pub const COMMON: &[Self] = &[$(Self::$name),*];
        }
    };
}

faults! {
    Partition,
    OneWayPartition,
    /// Each link is cut or not by itself.
    PartialPartition,
    Stall,
    SlowLinks,
    BrokenConnections,
    /// For a while, each new master is cut off from all but the one before it.
    ElectionStorm,
    Crash,
    CrashAtWrite,
    CrashEveryone,
    /// This and the next two wait for their moment: a start, a rollback, or one of `CRASH_TRIGGERS`.
    CrashInRecovery,
    CrashInRollback,
    CrashInUpkeep,
    CleanStop,
    Pause,
    PauseEveryone,
    /// The master is frozen with its clock until it has been replaced. It wakes up cut off, with
    /// clients calling, and no way to know that any time has passed.
    StaleMaster,
    FailingDisk,
    FullDisk,
    HungDisk,
    ClockSkew,
    ClockJump,
    /// A replica stays down for long enough to be left behind.
    LongAbsence,
    /// This and `Wipe` do nothing if the group is too small to heal the node, or is still healing another.
    BitFlip,
    Wipe,
    /// Not a fault, but a slow backup keeps the cleaner from deleting files. Sometimes the disk is short as
    /// well.
    Backup,
    /// Some node is asked to make some node the master.
    Transfer,
    /// An outdated node is upgraded, a member is removed, promoted or moved, or every address changes.
    ChangeMembers,
    ;
    // Only a mode switches these on.
    DamageEveryone,
    /// The damage falls on what the nodes read when they start again.
    CrashAndDamageEveryone,
    DamageAndWipe,
    /// This and the next have no remedy. The disk stays slow until another such fault changes its speed.
    SlowDisk,
    SlowEveryDisk,
    FillVolume,
    FillEveryVolume,
}

/// An event that shows a node to be in the middle of something, so that a crash soon after is worth having.
struct CrashTrigger {
    marks: &'static [Mark],
    activity: Activity,
    /// One in so many of these events leads to a crash.
    odds: u32,
}

const CRASH_TRIGGERS: [CrashTrigger; 9] = [
    CrashTrigger { marks: &[Mark::FilesCleaned], activity: Activity::Cleaning, odds: 12 },
    CrashTrigger { marks: &[Mark::LogPurged], activity: Activity::HeadTruncation, odds: 12 },
    CrashTrigger { marks: &[Mark::RestoreReceiving], activity: Activity::Restore, odds: 3 },
    CrashTrigger { marks: &[Mark::RestoreFileSent], activity: Activity::Restore, odds: 100 },
    CrashTrigger { marks: &[Mark::Reopening], activity: Activity::Swap, odds: 2 },
    CrashTrigger { marks: &[Mark::AwaitingRejoin], activity: Activity::Rejoin, odds: 2 },
    CrashTrigger { marks: &[Mark::Formed], activity: Activity::Rejoin, odds: 8 },
    CrashTrigger {
        marks: &[Mark::FilesSetAside, Mark::RejoinAdvanced, Mark::Rejoined],
        activity: Activity::Rejoin,
        odds: 3,
    },
    CrashTrigger {
        marks: &[
            Mark::MemberAdded,
            Mark::JoinAdvanced,
            Mark::MemberRemoved,
            Mark::MemberPromoted,
            Mark::MemberMoved,
            Mark::AddressRecorded,
            Mark::MemberAnswersElsewhere,
            Mark::ProtocolAgreed,
            Mark::SettingOverruled,
        ],
        activity: Activity::MemberChange,
        odds: 4,
    },
];

/// What undoes a fault later. A new fault of the same kind postpones it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    Heal,
    Start(usize),
    /// As `Start`, with about as much free space as the master's log takes, or less.
    StartCramped(usize),
    Resume(usize),
    WakeStale(usize),
    FreeSpace(usize),
    FreeVolume(usize),
    WakeDisk(usize),
}

pub struct Nemesis {
    rng: StdRng,
    faults: Vec<Fault>,
    /// About how long a failover takes. Faults last from a fraction of it to several times it.
    failover: Duration,
    next_fault: Duration,
    remedies: BTreeMap<Remedy, Duration>,
    /// During a storm: the last master with its term, and how many more masters are to be cut off.
    storm: Option<((usize, u64), u32)>,
    seen_events: usize,
}

impl Nemesis {
    pub fn new(settings: &Settings) -> Self {
        let mut rng = StdRng::seed_from_u64(settings.seed.rotate_left(32) ^ 0x6e65_6d65);
        let failover = settings.timers.lease * 2;
        // Some runs start their faults while the group is still forming.
        let next_fault = failover.mul_f64(rng.random_range(0.0..2.0));
        Self {
            rng,
            faults: settings.faults.clone(),
            failover,
            next_fault,
            remedies: BTreeMap::new(),
            storm: None,
            seen_events: 0,
        }
    }

    pub fn act(&mut self, world: &mut World) {
        let now = clock::elapsed();
        for node in world.nodes().filter(|&node| !world.is_running(node)) {
            if ![Remedy::Start(node), Remedy::StartCramped(node)]
                .iter()
                .any(|start| self.remedies.contains_key(start))
            {
                self.schedule(Remedy::Start(node));
            }
        }
        for (remedy, _) in self.remedies.extract_if(.., |_, due| *due <= now).collect::<Vec<_>>() {
            self.apply_remedy(world, remedy);
        }
        self.crash_on_triggers(world);
        self.continue_storm(world);
        if now >= self.next_fault && self.storm.is_none() {
            self.next_fault = now + world.settings().fault_interval.mul_f64(self.rng.random_range(0.0..2.0));
            if let Some(&fault) = self.faults.choose(&mut self.rng) {
                self.inflict(world, fault);
            }
        }
    }

    fn schedule(&mut self, remedy: Remedy) {
        let most = *[0.05, 0.5, 2.0, 4.0].choose(&mut self.rng).expect("there are choices");
        self.remedies
            .insert(remedy, clock::elapsed() + self.failover.mul_f64(self.rng.random_range(0.0..most)));
    }

    fn crash_kind(&mut self) -> Crash {
        if self.rng.random_ratio(1, 3) { Crash::Kill } else { Crash::PowerLoss }
    }

    fn crash_within(&mut self, world: &mut World, node: usize, changes: u64) {
        let crash = self.crash_kind();
        world.fail_disk_after(node, self.rng.random_range(0..changes), Some(crash));
    }

    fn fill_volume(&mut self, world: &mut World, node: usize) {
        match self.rng.random_range(0..5) {
            0 => world.exhaust_quota(node),
            1 | 2 => world.fill_volume(node),
            _ => world.keep_volume_full(node),
        }
        self.schedule(Remedy::FreeVolume(node));
    }

    fn apply_remedy(&mut self, world: &mut World, remedy: Remedy) {
        match remedy {
            Remedy::Heal => {
                self.storm = None;
                world.heal();
            }
            Remedy::Start(node) => {
                if self.faults.contains(&Fault::CrashInRecovery) && self.rng.random_ratio(1, 3) {
                    self.crash_within(world, node, 8);
                }
                world.start(node);
            }
            Remedy::StartCramped(node) => {
                let log_bytes = world.master().map_or(0, |(master, _)| world.log_bytes(master));
                world.set_free_bytes(
                    node,
                    Some((log_bytes as f64 * self.rng.random_range(0.5..1.1)) as usize),
                );
                self.remedies.insert(Remedy::FreeSpace(node), clock::elapsed() + self.failover * 3);
                world.start(node);
            }
            Remedy::Resume(node) => world.resume(node, self.rng.random()),
            Remedy::WakeStale(node) => {
                world.stall(&[node], &world.others(node));
                world.resume(node, false);
                world.clients.visit(node);
                self.schedule(Remedy::Heal);
            }
            Remedy::FreeSpace(node) => world.set_free_bytes(node, None),
            Remedy::FreeVolume(node) => world.free_volume(node),
            Remedy::WakeDisk(node) => world.set_disk_hangs(node, false),
        }
    }

    fn crash_on_triggers(&mut self, world: &mut World) {
        let mut events = Vec::new();
        self.seen_events = trace::visit_new(self.seen_events, |event| events.push(event.clone()));
        for event in events {
            let Source::Node(node) = event.source else { continue };
            // A replica logs its plan a round trip before it rolls back. The master logs the same plan.
            if event.is(Mark::RollbackPlanned)
                && event.is_about(node)
                && self.faults.contains(&Fault::CrashInRollback)
                && self.rng.random_ratio(2, 3)
            {
                self.crash_within(world, node, 5);
            }
            if let Some(trigger) = CRASH_TRIGGERS.iter().find(|trigger| event.is_any(trigger.marks))
                && self.faults.contains(&Fault::CrashInUpkeep)
                && self.rng.random_ratio(1, trigger.odds)
            {
                self.crash_within(world, node, 12);
                world.label_next_crash(node, trigger.activity);
            }
        }
    }

    fn continue_storm(&mut self, world: &mut World) {
        let Some(((previous, term), left)) = self.storm else { return };
        let Some((master, term)) = world.master().filter(|(_, newest)| *newest > term) else { return };
        world.heal();
        self.storm = left.checked_sub(1).map(|left| ((master, term), left));
        if self.storm.is_some() {
            world.stall(
                &[master],
                &world.others(master).into_iter().filter(|&n| n != previous).collect::<Vec<_>>(),
            );
            world.stall(
                &[previous],
                &world.others(previous).into_iter().filter(|&n| n != master).collect::<Vec<_>>(),
            );
            self.remedies.insert(Remedy::Heal, clock::elapsed() + self.failover * 3);
        }
    }

    fn inflict(&mut self, world: &mut World, fault: Fault) {
        // Faults matter most on the master, so it gets half of them.
        let master = world.master().filter(|_| self.rng.random()).map(|(node, _)| node);
        let node = master.unwrap_or_else(|| self.rng.random_range(world.nodes()));
        let mut others = world.others(node);
        others.shuffle(&mut self.rng);
        let mut side = others.split_off(others.len() - self.rng.random_range(0..=others.len() / 3));
        side.push(node);

        match fault {
            Fault::Partition => world.cut(&side, &others),
            Fault::OneWayPartition if self.rng.random() => world.cut_one_way(&side, &others),
            Fault::OneWayPartition => world.cut_one_way(&others, &side),
            Fault::PartialPartition => {
                for from in world.nodes() {
                    let to: Vec<_> =
                        world.others(from).into_iter().filter(|_| self.rng.random_ratio(1, 4)).collect();
                    if !to.is_empty() {
                        world.cut_one_way(&[from], &to);
                    }
                }
            }
            Fault::Stall => world.stall(&side, &others),
            Fault::SlowLinks => {
                world.slow_down(node, self.failover.mul_f64(self.rng.random_range(0.05..1.0)))
            }
            Fault::BrokenConnections => world.break_connections(node),
            Fault::ElectionStorm => {
                if let Some((master, term)) = world.master().filter(|_| !others.is_empty()) {
                    world.heal();
                    world.stall(&[master], &world.others(master));
                    self.storm = Some(((master, term), self.rng.random_range(1..=3)));
                    self.remedies.insert(Remedy::Heal, clock::elapsed() + self.failover * 3);
                }
            }
            Fault::Crash => world.crash(node, self.crash_kind()),
            Fault::CrashAtWrite => self.crash_within(world, node, 30),
            Fault::CrashEveryone => {
                let crash = self.crash_kind();
                world.nodes().for_each(|node| world.crash(node, crash));
            }
            Fault::CrashInRecovery | Fault::CrashInRollback | Fault::CrashInUpkeep => {
                self.next_fault = clock::elapsed()
            }
            Fault::CleanStop => world.ask_to_stop(node),
            Fault::Pause | Fault::PauseEveryone => {
                for node in world.nodes().filter(|&other| other == node || fault == Fault::PauseEveryone) {
                    world.pause(node);
                    self.schedule(Remedy::Resume(node));
                }
            }
            Fault::StaleMaster => {
                if let Some((master, _)) = world.master() {
                    world.pause(master);
                    self.remedies.insert(Remedy::WakeStale(master), clock::elapsed() + self.failover * 2);
                }
            }
            Fault::FailingDisk => world.fail_disk_after(node, self.rng.random_range(0..30), None),
            Fault::FullDisk => {
                world.set_free_bytes(node, Some(1 << self.rng.random_range(0..16)));
                self.schedule(Remedy::FreeSpace(node));
            }
            Fault::HungDisk => {
                world.set_disk_hangs(node, true);
                self.schedule(Remedy::WakeDisk(node));
            }
            Fault::ClockSkew => world.set_clock_rate(node, 2f64.powf(self.rng.random_range(-1.5..1.5))),
            Fault::ClockJump => world.jump_clocks(node, millis(1 << self.rng.random_range(5..=16))),
            Fault::LongAbsence if world.nodes().all(|node| world.is_running(node)) && !others.is_empty() => {
                world.crash(node, self.crash_kind());
                let absence = world.settings().duration.mul_f64(self.rng.random_range(0.1..0.5));
                let start = if self.rng.random() { Remedy::Start(node) } else { Remedy::StartCramped(node) };
                self.remedies.insert(start, clock::elapsed() + absence);
            }
            Fault::BitFlip if world.can_lose(node) => world.flip_a_bit(node),
            Fault::Wipe if world.can_lose(node) => world.wipe(node),
            Fault::LongAbsence | Fault::BitFlip | Fault::Wipe => {}
            Fault::Transfer => world.transfer(node, self.rng.random_range(world.nodes())),
            Fault::ChangeMembers if world.upgrade() => {}
            Fault::ChangeMembers if self.rng.random_ratio(1, 8) => world.move_everyone(self.crash_kind()),
            // Only the last node can be a read replica.
            Fault::ChangeMembers if self.rng.random_ratio(1, 4) => {
                world.change_member(world.nodes().end - 1, true)
            }
            Fault::ChangeMembers => world.change_member(node, self.rng.random()),
            Fault::Backup => {
                world.back_up(node);
                if self.rng.random_ratio(1, 3) {
                    world.set_free_bytes(node, Some(world.log_bytes(node) as usize / 4));
                    self.schedule(Remedy::FreeSpace(node));
                }
            }
            Fault::DamageEveryone => world.damage_everyone(Aim::Anywhere, None),
            Fault::CrashAndDamageEveryone => {
                self.inflict(world, Fault::CrashEveryone);
                world.damage_everyone(Aim::RecentFrames, None);
            }
            Fault::DamageAndWipe => world.damage_everyone(Aim::Anywhere, others.first().copied()),
            Fault::SlowDisk => {
                let delay = world.settings().max_fsync_delay.mul_f64(self.rng.random_range(0.0..=1.0));
                world.set_fsync_delay(node, delay);
            }
            Fault::SlowEveryDisk => {
                world.nodes().for_each(|node| world.set_fsync_delay(node, world.settings().max_fsync_delay));
            }
            Fault::FillVolume => self.fill_volume(world, node),
            Fault::FillEveryVolume => world.nodes().for_each(|node| self.fill_volume(world, node)),
        }
        use Fault::{OneWayPartition, PartialPartition, Partition, SlowLinks, Stall};
        if matches!(fault, Partition | OneWayPartition | PartialPartition | Stall | SlowLinks) {
            self.schedule(Remedy::Heal);
        }
    }
}
