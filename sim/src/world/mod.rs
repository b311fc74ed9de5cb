//! The simulated machines, and the passing of time. [`World::step`] runs one tick and then the checks.
//!
//! - [`process`]: one run of a node, and [`exit`]: why it ended.
//! - [`host`] and [`kernel`]: the operating system that a node sees.
//! - [`network`]: the links between the machines.
//! - [`faults`] and [`damage`]: what the nemesis and the scenarios can do to a machine.
//! - [`pieces`]: what a disk stores, and where.
//! - [`scatter`]: random damage on every node, and [`copies`]: how much of it the group must survive.
//! - [`operator`]: changes of the membership.
//! - [`liveness`]: the progress that is demanded while faults last.
//! - [`finish`]: the end of a run.

mod copies;
mod damage;
mod exit;
mod faults;
mod finish;
mod host;
mod kernel;
mod liveness;
mod network;
mod operator;
mod pieces;
mod process;
mod scatter;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use matchpoint_engine::disk::MemoryDisk;
use matchpoint_node::Environment;
use matchpoint_replication::{Member, Role};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use turmoil::Sim;

use self::damage::Health;
pub use self::damage::Part;
use self::exit::{Cause, Exit};
use self::host::{DiscardingJournal, FsyncTimer, Hardware, SimulatedHost};
use self::network::{CLIENT_HOST, Network};
use self::operator::Operator;
#[cfg(test)]
pub use self::pieces::{Piece, PieceKind};
use self::process::Process;
pub use self::scatter::Aim;
use crate::checks::{Checked, Clocks, Invariant, Monitor};
use crate::clock;
use crate::settings::Settings;
use crate::trace::{self, Activity, SimMark, Source, name};
use crate::workloads::Clients;

/// The host treats every caller on this port as `root`, as if it had shown a certificate.
pub const CLIENT_PORT: u16 = 2379;
/// A second way to the client port, on which callers have to log in.
pub const ANONYMOUS_PORT: u16 = 2378;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The machine closes the process's sockets and keeps its unsynced writes in the cache.
    Kill,
    /// The machine falls silent, and each unsynced change is kept, lost or torn.
    PowerLoss,
}

/// How another program has filled a machine's volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Filled {
    /// What the node frees afterwards is the node's to use.
    Once,
    /// The program also takes every byte that the node frees.
    Continually,
    /// The node's quota is used up, while the volume reports plenty of room.
    Quota,
}

struct Machine {
    disk: MemoryDisk,
    hardware: Arc<Hardware>,
    process: Option<Process>,
    kernel: Option<mpsc::Sender<kernel::Request>>,
    /// Where the next incarnation of the turmoil host finds its process's requests.
    next_requests: Rc<RefCell<Option<mpsc::Receiver<kernel::Request>>>>,
    /// What happens when the disk's next injected failure comes. If nothing, the node sees the error.
    crash_on_failure: Option<Crash>,
    /// What the node had just begun when that crash was armed.
    crash_label: Option<Activity>,
    clock_rate: f64,
    filled: Option<Filled>,
    health: Health,
}

pub struct World {
    settings: Settings,
    rng: StdRng,
    machines: Vec<Machine>,
    network: Network,
    operator: Operator,
    pub monitor: Monitor,
    clocks: Clocks,
    seen_events: usize,
    /// When a restore last completed a file.
    last_progress: Duration,
    pub clients: Clients,
    sim: Sim<'static>,
}

impl World {
    pub fn new(settings: Settings) -> Self {
        let mut rng = StdRng::seed_from_u64(!settings.seed);
        let mut sim = turmoil::Builder::new()
            .rng_seed(rng.random())
            .epoch(UNIX_EPOCH)
            .tick_duration(settings.tick)
            .max_message_latency(settings.max_latency)
            .simulation_duration(Duration::MAX)
            .tcp_capacity(1 << 16)
            .enable_random_order()
            .build();
        let machine = |node| {
            let next_requests = Rc::<RefCell<_>>::default();
            let requests = next_requests.clone();
            sim.host(name(node), move || kernel::serve(requests.take()));
            Machine {
                disk: MemoryDisk::default(),
                hardware: Arc::default(),
                process: None,
                kernel: None,
                next_requests,
                crash_on_failure: None,
                crash_label: None,
                clock_rate: 1.0,
                filled: None,
                health: Health::default(),
            }
        };
        let machines = (0..settings.nodes).map(machine).collect();
        let clients = Clients::new(&settings);
        sim.client(CLIENT_HOST, clients.clone().run(rng.random()));
        let monitor = Monitor::new(settings.nodes, !settings.history_retention.is_zero());
        let mut world = Self {
            operator: Operator::new(&settings),
            settings,
            rng,
            machines,
            network: Network::default(),
            monitor,
            clocks: Clocks { fastest_rate: 1.0, jumped: Duration::ZERO },
            seen_events: 0,
            last_progress: Duration::ZERO,
            clients,
            sim,
        };
        world.nodes().for_each(|node| world.start(node));
        world
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn nodes(&self) -> Range<usize> {
        0..self.settings.nodes
    }

    pub fn others(&self, node: usize) -> Vec<usize> {
        self.nodes().filter(|&other| other != node).collect()
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.machines[node].process.is_some()
    }

    pub fn member(&self, node: usize) -> Option<Arc<Member>> {
        self.machines[node].process.as_ref()?.member()
    }

    /// The running node that takes itself for master in the latest term, with that term.
    pub fn master(&self) -> Option<(usize, u64)> {
        let claim = |node| {
            let status = *self.member(node)?.watch_status().borrow();
            (status.role == Role::Master).then_some((node, status.term.0))
        };
        self.nodes().filter_map(claim).max_by_key(|(_, term)| *term)
    }

    pub fn step(&mut self) -> Checked {
        // Processes run first, so one that crashes in this tick sends nothing of what it did in it.
        for node in self.nodes() {
            self.run_process(node)?;
        }
        self.sim.step().map_err(|error| Invariant::NoPanic.broken(error))?;
        clock::set(self.sim.elapsed());
        if let Some(panic) = trace::panic() {
            return Err(Invariant::NoPanic.broken(panic));
        }
        self.check_events()?;
        for (node, Machine { process, disk, health, .. }) in self.machines.iter_mut().enumerate() {
            let Some(member) = process.as_ref().and_then(Process::member).filter(|_| !health.is_forked)
            else {
                self.monitor.leave(node);
                continue;
            };
            health.observe(&member, disk);
            self.monitor.observe(node, &member, disk, health.is_damaged())?;
        }
        self.advance_member_change()
    }

    fn run_process(&mut self, node: usize) -> Checked {
        let machine = &mut self.machines[node];
        if machine.filled == Some(Filled::Continually) {
            machine.disk.set_free_bytes(Some(0));
        }
        let Some(process) = &mut machine.process else { return Ok(()) };
        trace::set_running_node(Some(node));
        let exit = process.tick(self.settings.tick.mul_f64(machine.clock_rate));
        trace::set_running_node(None);
        let (disk_failed, stopping) = (machine.disk.has_failed(), process.is_stopping());
        match (exit, machine.crash_on_failure) {
            (_, Some(crash)) if disk_failed => self.crash(node, crash),
            (None, _) => {}
            (Some(Exit::Clean), _) if stopping => self.end_process(node, Crash::Kill, &[], "exit: clean"),
            (Some(Exit::Clean), _) => {
                return Err(Invariant::NoHalt.broken(format!("{} exited unasked", name(node))));
            }
            (Some(Exit::Failed { cause: Cause::DiskError { marks }, message }), _) if disk_failed => {
                self.end_process(node, Crash::Kill, &marks, &format!("exit: {message}"));
            }
            (Some(Exit::Failed { cause: Cause::NoMember(mark), message }), _) => {
                return self.wipe_former_member(node, mark, &message);
            }
            (Some(Exit::Failed { message, .. }), _) => {
                return Err(Invariant::NoHalt.broken(format!("{}: {message}", name(node))));
            }
        }
        Ok(())
    }

    /// Starts the node, unless it is running.
    pub fn start(&mut self, node: usize) {
        if self.is_running(node) {
            return;
        }
        trace::record(Source::Node(node), "start");
        self.change_network(|network| _ = network.powerless.remove(&node));
        let mut config = self.configure(node);
        config.timers = self.settings.timers;
        config.engine = self.settings.engine.clone();
        config.client_memory_bytes = self.settings.client_memory_bytes;
        config.history_retention = self.settings.history_retention;
        config.check_interval = self.settings.check_interval;
        config.priority = self.settings.priorities.get(node).copied().unwrap_or(config.priority);
        config.password_hash_kib = 8;
        config.watch_progress_interval = Duration::from_millis(700);

        let (kernel, requests) = mpsc::channel(64);
        let machine = &mut self.machines[node];
        machine.next_requests.replace(Some(requests));
        self.sim.bounce(name(node));
        let host = SimulatedHost {
            kernel: machine.kernel.insert(kernel).clone(),
            hardware: machine.hardware.clone(),
            fsyncs: Arc::new(FsyncTimer::new(machine.hardware.clone(), machine.disk.clone())),
            rng: StdRng::from_rng(&mut self.rng).into(),
            max_disk_delay: self.settings.max_disk_delay,
        };
        let (host, disk) = (Arc::new(host), Arc::new(machine.disk.clone()));
        let environment = Environment { host, disk, journal: Box::new(DiscardingJournal) };
        machine.process = Some(Process::start(config, environment, self.rng.random()));
    }

    /// Also applies to a machine with no process, because a power loss still drops its unsynced writes.
    pub fn crash(&mut self, node: usize, crash: Crash) {
        let is_running = self.is_running(node);
        let (mut marks, mut text) = match (is_running, self.member(node)) {
            (false, _) => (vec![], format!("{crash:?} while it is down")),
            (true, None) => (
                vec![SimMark::Crashed, SimMark::CrashedWhileStarting],
                format!("crash: {crash:?} while it starts"),
            ),
            (true, Some(_)) => (vec![SimMark::Crashed], format!("crash: {crash:?}")),
        };
        let machine = &self.machines[node];
        // Only the crash that the disk's failure sets off is the one that was aimed at the activity.
        if let Some(activity) = machine.crash_label.filter(|_| machine.disk.has_failed()) {
            text = format!("{text} during {}", activity.describe());
            marks.extend(is_running.then_some(SimMark::CrashedDuring(activity)));
        }
        self.end_process(node, crash, &marks, &text);
    }

    fn end_process(&mut self, node: usize, how: Crash, marks: &[SimMark], text: &str) {
        trace::record_marked(Source::Node(node), marks.iter().copied(), text);
        if how == Crash::PowerLoss {
            self.change_network(|network| _ = network.powerless.insert(node));
        }
        // The sockets close first, so that nothing of the process's end can reach the network.
        self.sim.bounce(name(node));
        let machine = &mut self.machines[node];
        machine.disk = match how {
            Crash::Kill => machine.disk.after_kill(),
            Crash::PowerLoss => machine.disk.after_power_loss(&mut self.rng),
        };
        machine.health.write_back_patches(&machine.disk);
        machine.process = None;
        machine.kernel = None;
        machine.crash_on_failure = None;
        machine.crash_label = None;
        self.monitor.leave(node);
    }

    fn change_network(&mut self, change: impl FnOnce(&mut Network)) {
        change(&mut self.network);
        self.network.apply(&self.sim, self.settings.nodes, self.settings.max_latency);
    }
}
