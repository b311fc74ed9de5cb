//! Modes: the combinations of faults that a run adds to those of its seed, and what it then demands.
//!
//! A mode draws from a generator of its own, so adding one changes no run that has another mode.

use std::time::Duration;

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::nemesis::Fault;
use crate::settings::{Settings, millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// Every fault ends before the group has to make progress
    Transient,
    /// A majority has to take writes while the faults outside it last. The modes below demand that too
    Liveness,
    /// Damage falls on every node at once, while each piece keeps a sound copy
    Damage,
    /// Disks are slow for good, by up to 2 s for each fsync
    SlowDisks,
    /// Other programs fill the volumes, and reads have to go on
    FullVolumes,
}

/// The modes that seeds have unless one is asked for, each with its share.
const SHARES: &[(Mode, u32)] = &[
    (Mode::Transient, 10),
    (Mode::Liveness, 3),
    (Mode::Damage, 4),
    (Mode::SlowDisks, 1),
    (Mode::FullVolumes, 2),
];

/// Each vote takes a new identity file from the ballast, and the usual ballast has room for only one.
pub const BALLAST_FOR_ELECTIONS: u64 = 8 << 10;
const FSYNC_DELAYS_MS: [u64; 6] = [20, 100, 200, 200, 500, 2000];

impl Mode {
    pub fn of_seed(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed.rotate_left(16) ^ 0x6d6f_6465);
        SHARES.choose_weighted(rng, |(_, share)| *share).expect("there are choices").0
    }

    /// As `--mode` takes it.
    pub fn name(self) -> String {
        self.to_possible_value().expect("no mode is hidden").get_name().into()
    }

    /// Changes a seed's settings to suit this mode.
    pub fn apply(self, settings: &mut Settings) {
        let rng = &mut StdRng::seed_from_u64(settings.seed.rotate_left(48) ^ 0x6d6f_6465);
        settings.mode = self;
        match self {
            Self::Transient => return,
            Self::Liveness => {}
            Self::Damage => prepare_for_damage(settings),
            Self::SlowDisks => prepare_for_slow_disks(settings, rng),
            Self::FullVolumes => {
                settings.engine.ballast_bytes = BALLAST_FOR_ELECTIONS;
                add_faults(settings, &[Fault::FillVolume, Fault::FillEveryVolume]);
            }
        }
        // What follows the faults takes time too, and a run should cost the same in every mode.
        settings.duration = settings.duration * 2 / 3;
    }
}

/// Adds enough copies of `faults` that about a third of the run's faults are among them.
fn add_faults(settings: &mut Settings, faults: &[Fault]) {
    let copies = settings.faults.len().div_ceil(2 * faults.len()).max(1);
    settings.faults.extend(faults.repeat(copies));
}

fn prepare_for_damage(settings: &mut Settings) {
    // A single node has no second copy, and a node on the first protocol cannot give its copy to another.
    if settings.nodes == 1 {
        settings.nodes = 2;
        settings.faults.retain(|&fault| fault != Fault::ChangeMembers);
    }
    settings.has_outdated_node = false;
    add_faults(settings, &[Fault::DamageEveryone, Fault::CrashAndDamageEveryone, Fault::DamageAndWipe]);
}

fn prepare_for_slow_disks(settings: &mut Settings, rng: &mut StdRng) {
    settings.max_fsync_delay = millis(*FSYNC_DELAYS_MS.choose(rng).expect("there are choices"));
    // A new file costs five fsyncs. With the usual tiny files, one large value would take a minute.
    settings.engine.file_bytes = 1 << rng.random_range(18..=20);
    settings.engine.checkpoint_bytes = 1 << rng.random_range(16..=18);
    settings.engine.checkpoint_step_bytes = 64 << 10;
    settings.engine.max_disk_bytes = None;
    settings.workload.max_value_bytes = settings.workload.max_value_bytes.min(1 << 10);
    settings.fault_interval = settings.fault_interval.min(Duration::from_secs(1));
    add_faults(settings, &[Fault::SlowDisk, Fault::SlowEveryDisk]);
}
