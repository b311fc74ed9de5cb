//! One run: start a group, inject faults, let the group recover, and report.

use std::hash::Hasher;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::checks::{Checked, Invariant, Violation};
use crate::mode::Mode;
use crate::nemesis::Nemesis;
use crate::settings::Settings;

use crate::clock;
use crate::trace::{self, Counters, Event, Source};
use crate::world::World;

const STACK_BYTES: usize = 16 << 20;

pub struct Report {
    pub mode: Mode,
    pub trace_hash: u64,
    pub simulated: Duration,
    pub counters: Counters,
    pub events: Vec<Event>,
    pub violation: Option<Violation>,
}

/// Runs `seed` in `mode`, or else in the seed's own mode.
pub fn run_seed(seed: u64, mode: Option<Mode>) -> Report {
    let mut settings = Settings::from_seed(seed);
    mode.unwrap_or_else(|| Mode::of_seed(seed)).apply(&mut settings);
    run(settings, random_faults)
}

pub fn random_faults(world: &mut World) -> Checked {
    let mut nemesis = Nemesis::new(world.settings());
    while clock::elapsed() < world.settings().duration {
        nemesis.act(world);
        world.step()?;
    }
    match world.settings().mode {
        Mode::Transient => Ok(()),
        Mode::Liveness | Mode::Damage | Mode::SlowDisks => world.require_liveness(),
        Mode::FullVolumes => world.require_liveness().and_then(|()| world.require_reads_on_full_volumes()),
    }
}

/// Starts a group and its clients, plays `scenario`, ends all faults, and checks how the group recovers.
///
/// The run gets a new thread, so that nothing a library keeps per thread can reach the next run.
pub fn run(settings: Settings, scenario: impl FnOnce(&mut World) -> Checked + Send) -> Report {
    let play = move || {
        clock::set(Duration::ZERO);
        trace::begin();
        trace::record(Source::World, format_args!("{settings:?}"));
        let mode = settings.mode;
        let mut world = World::new(settings);
        let outcome = catch_unwind(AssertUnwindSafe(|| scenario(&mut world).and_then(|()| world.finish())));
        let violation = match trace::panic() {
            Some(panic) => Some(Invariant::NoPanic.broken(panic)),
            None => outcome.expect("the hook sees every panic").err(),
        };
        // The trace ends first, because tokio drops tasks in an order that no seed decides.
        let trace = trace::end();
        let (trace_hash, simulated) = (trace.hasher.finish(), clock::elapsed());
        Report { mode, trace_hash, simulated, counters: trace.counters, events: trace.events, violation }
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, play);
        thread.expect("a thread can be started").join().expect("the simulator itself does not panic")
    })
}
