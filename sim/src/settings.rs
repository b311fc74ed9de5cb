//! All that a seed decides before its run starts.

use std::time::Duration;

use matchpoint_engine::Config;
use matchpoint_node::Timers;
use matchpoint_vlsn::Stride;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::mode::Mode;
use crate::nemesis::Fault;

const AMPLE_MEMORY_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug)]
pub struct Settings {
    pub seed: u64,
    pub mode: Mode,
    pub nodes: usize,
    /// The last so many nodes join a group that the others have founded.
    pub joiners: usize,
    /// Whether the last joiner is a read replica.
    pub has_read_replica: bool,
    /// Whether the first node speaks only protocol 1 until it is upgraded. Such a run has no joiners.
    pub has_outdated_node: bool,
    /// The network delivers once a tick, so every delay and timer is a multiple of it.
    pub tick: Duration,
    pub max_latency: Duration,
    pub max_disk_delay: Duration,
    /// The most that a slow disk adds to each fsync.
    pub max_fsync_delay: Duration,
    pub timers: Timers,
    /// The election priorities of the first nodes. The rest have the default.
    pub priorities: Vec<u8>,
    pub engine: Config,
    pub client_memory_bytes: u64,
    pub history_retention: Duration,
    pub check_interval: Duration,
    pub workload: Workload,
    pub faults: Vec<Fault>,
    /// The mean time from one fault to the next.
    pub fault_interval: Duration,
    /// How long the faults go on.
    pub duration: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub clients: usize,
    pub watchers: usize,
    /// Clients that use leases and locks.
    pub lease_workers: usize,
    /// Users of the Rust client and the native API.
    pub transaction_workers: usize,
    /// Whether a client enables authentication, and keeps changing users and roles.
    pub has_auth_worker: bool,
    pub keys: u32,
    pub max_value_bytes: usize,
    /// Whether one value in a hundred is far larger.
    pub has_large_values: bool,
    pub max_think_time: Duration,
    pub read_share: f64,
}

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Settings {
    /// For a test that sets its own sizes.
    #[cfg(test)]
    pub fn with_ample_memory(mut self) -> Self {
        (self.client_memory_bytes, self.workload.has_large_values) = (AMPLE_MEMORY_BYTES, true);
        self
    }

    pub fn from_seed(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let tick_ms = rng.random_range(2..=6);
        let heartbeat = millis(tick_ms * rng.random_range(20..=32));
        let election_min = heartbeat * rng.random_range(3..=5);
        let fault_share = *[0.2, 0.5, 1.0].choose(rng).expect("there are choices");
        let mut settings = Self {
            seed,
            mode: Mode::Transient,
            nodes: *[1, 3, 3, 3, 3, 5, 5].choose(rng).expect("there are choices"),
            joiners: 0,
            has_read_replica: false,
            has_outdated_node: false,
            tick: millis(tick_ms),
            max_latency: millis(tick_ms * rng.random_range(0..=3)),
            max_disk_delay: millis(tick_ms * rng.random_range(0..=3)),
            max_fsync_delay: Duration::ZERO,
            timers: Timers {
                heartbeat,
                election_min,
                lease: election_min + heartbeat * rng.random_range(1..=4),
            },
            priorities: Vec::new(),
            engine: Config {
                cache_bytes: 1 << rng.random_range(11..=17),
                file_bytes: 1 << rng.random_range(10..=15),
                checkpoint_bytes: 1 << rng.random_range(10..=15),
                checkpoint_step_bytes: 1 << rng.random_range(7..=12),
                node_slots: rng.random_range(4..=16),
                stride: Stride { entries: rng.random_range(1..=16), bytes: 1 << rng.random_range(8..=13) },
                max_disk_bytes: None,
                max_reserved_bytes: 1 << rng.random_range(8..=18),
                ballast_bytes: 512,
                min_utilization_percent: rng.random_range(30..=80),
            },
            client_memory_bytes: AMPLE_MEMORY_BYTES,
            history_retention: millis(*[0, 0, 100, 1000, 5000].choose(rng).expect("there are choices")),
            check_interval: millis(rng.random_range(2000..=12_000)),
            workload: Workload {
                clients: rng.random_range(2..=8),
                watchers: 0,
                lease_workers: 0,
                transaction_workers: 0,
                has_auth_worker: false,
                keys: 1 << rng.random_range(1..=6),
                max_value_bytes: 1 << rng.random_range(3..=10),
                has_large_values: true,
                max_think_time: millis(rng.random_range(20..=500)),
                read_share: rng.random_range(0.1..0.6),
            },
            faults: Fault::COMMON.iter().copied().filter(|_| rng.random_bool(fault_share)).collect(),
            fault_interval: millis(rng.random_range(300..=2000)),
            duration: millis(rng.random_range(8_000..=25_000)),
        };
        if rng.random_ratio(1, 3) {
            settings.engine.file_bytes = settings.engine.file_bytes.min(4 << 10);
            settings.engine.max_disk_bytes =
                Some(u64::from(settings.engine.file_bytes) * rng.random_range(48..=96));
        }
        (settings.workload.watchers, settings.workload.lease_workers) =
            (rng.random_range(0..=2), rng.random_range(0..=3));
        // With data that fills much of the cap, a restore does not fit beside the log that it replaces.
        if let Some(cap_bytes) = settings.engine.max_disk_bytes.filter(|_| rng.random_ratio(1, 3)) {
            (settings.workload.keys, settings.workload.max_value_bytes) = (16, cap_bytes as usize / 16);
            settings.faults.extend([Fault::LongAbsence; 4]);
        }
        // Nodes keep the result of each native request for a minute, and the smallest disks have no room for
        // that.
        if rng.random_ratio(1, 2) && settings.engine.max_disk_bytes.is_none_or(|bytes| bytes > 200 << 10) {
            settings.workload.transaction_workers = rng.random_range(2..=4);
        }
        if settings.nodes > 1 && rng.random_ratio(1, 4) {
            settings.priorities = vec![rng.random_range(0..=2), rng.random_range(1..=3)];
        }
        if settings.nodes > 1 && settings.faults.contains(&Fault::ChangeMembers) {
            let fewest_founders = if settings.priorities.first() == Some(&0) { 2 } else { 1 };
            match rng.random_range(0..6) {
                0 => settings.has_outdated_node = true,
                1 | 2 => settings.joiners = rng.random_range(1..=settings.nodes - fewest_founders),
                _ => {}
            }
            settings.has_read_replica = rng.random_ratio(3, 4);
            settings.faults.extend([Fault::ChangeMembers; 2]);
        }
        settings.workload.has_auth_worker = rng.random_ratio(1, 4);
        // So little that a connection has only what the others cannot take. Every response still fits in that.
        if settings.workload.keys as usize * settings.workload.max_value_bytes <= 16 << 10
            && rng.random_ratio(1, 4)
        {
            (settings.client_memory_bytes, settings.workload.has_large_values) = (192 << 10, false);
        }
        settings
    }
}
