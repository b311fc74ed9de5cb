//! What can be done to a running machine and to the network, short of a crash.

use std::time::Duration;

use matchpoint_engine::disk::Disk;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Crash, Filled, Network, Process, World, kernel, name};
use crate::trace::{self, Activity, SimMark, Source};

/// The room on a volume that is no longer full. No run writes as much. On a boundless volume a node may grow its
/// ballast by 128 MiB, which every copy of the disk would then have to hold.
pub(super) const AMPLE_BYTES: usize = 32 << 20;

impl World {
    /// Fails the disk after so many more changes. With `crash`, the node dies at that very point.
    pub fn fail_disk_after(&mut self, node: usize, changes: u64, crash: Option<Crash>) {
        let passes = crash.is_none() && self.rng.random();
        let how = if passes { "once" } else { "for good" };
        trace::record(
            Source::Node(node),
            format_args!("fault: the disk fails {how} after {changes} changes, with {crash:?}"),
        );
        let disk = &self.machines[node].disk;
        if passes {
            disk.fail_once_after(changes)
        } else {
            disk.fail_after(changes)
        }
        (self.machines[node].crash_on_failure, self.machines[node].crash_label) = (crash, None);
    }

    /// Names the activity that the crash which has just been set up will interrupt.
    pub fn label_next_crash(&mut self, node: usize, activity: Activity) {
        self.machines[node].crash_label = Some(activity);
    }

    pub fn back_up(&mut self, node: usize) {
        trace::record(Source::Node(node), "a backup starts");
        self.monitor.back_up(node);
    }

    pub fn set_free_bytes(&mut self, node: usize, free_bytes: Option<usize>) {
        trace::record(Source::Node(node), format_args!("fault: free space is {free_bytes:?}"));
        self.machines[node].disk.set_free_bytes(Some(free_bytes.unwrap_or(AMPLE_BYTES)));
    }

    /// Another program takes all the free space. The node must not exit for that.
    pub fn fill_volume(&mut self, node: usize) {
        self.set_filled(node, Filled::Once);
    }

    /// As `fill_volume`, but the program goes on to take every byte that the node frees.
    pub fn keep_volume_full(&mut self, node: usize) {
        self.set_filled(node, Filled::Continually);
    }

    pub fn exhaust_quota(&mut self, node: usize) {
        self.set_filled(node, Filled::Quota);
    }

    fn set_filled(&mut self, node: usize, filled: Filled) {
        trace::record(
            Source::Node(node),
            format_args!("fault: another program fills its volume: {filled:?}"),
        );
        self.machines[node].filled = Some(filled);
        match filled {
            Filled::Quota => self.machines[node].disk.set_quota_left(0),
            _ => self.machines[node].disk.set_free_bytes(Some(0)),
        }
    }

    /// Gives every node that starts from now on this cap, and files that suit it.
    #[cfg(test)]
    pub fn cap_later_starts(&mut self, max_disk_bytes: u64) {
        self.settings.engine.max_disk_bytes = Some(max_disk_bytes);
        self.settings.engine.file_bytes = (max_disk_bytes / 48) as u32;
    }

    pub fn free_volume(&mut self, node: usize) {
        trace::record(Source::Node(node), "its volume has room again");
        self.machines[node].filled = None;
        self.machines[node].disk.set_free_bytes(Some(AMPLE_BYTES));
    }

    /// Makes each fsync of a file or a directory take `delay` longer. It outlasts the node's restarts.
    pub fn set_fsync_delay(&mut self, node: usize, delay: Duration) {
        trace::record(Source::Node(node), format_args!("fault: each fsync takes {delay:?} longer"));
        *self.machines[node].hardware.fsync_delay.lock() = delay;
    }

    pub fn log_bytes(&self, node: usize) -> u64 {
        self.machines[node].disk.size("log").unwrap_or(0)
    }

    pub fn set_disk_hangs(&mut self, node: usize, hangs: bool) {
        trace::record(
            Source::Node(node),
            if hangs { "fault: the disk hangs" } else { "the disk answers again" },
        );
        self.machines[node].hardware.disk_hangs.send_replace(hangs);
    }

    fn with_process(&mut self, node: usize, event: &str, change: impl FnOnce(&mut Process)) {
        if let Some(process) = &mut self.machines[node].process {
            trace::record(Source::Node(node), event);
            change(process);
        }
    }

    /// Runs `work` as one of the node's tasks, if the node is up.
    #[cfg(test)]
    pub fn spawn_on<F: Future<Output = ()> + Send + 'static>(
        &self,
        node: usize,
        work: impl FnOnce(std::sync::Arc<matchpoint_replication::Member>) -> F,
    ) {
        if let Some(process) = &self.machines[node].process {
            process.spawn(work);
        }
    }

    /// Runs `call` as a new client of the node, and steps the world until it has ended.
    #[cfg(test)]
    pub fn ask<T: 'static>(
        &mut self,
        node: usize,
        call: impl AsyncFnOnce(tonic::transport::Channel) -> T + 'static,
    ) -> crate::checks::Checked<T> {
        let (sender, mut result) = tokio::sync::oneshot::channel();
        self.sim.client(format!("caller-{}", crate::clock::elapsed().as_millis()), async move {
            _ = sender.send(call(crate::workloads::connect(node, None)).await);
            Ok(())
        });
        loop {
            self.step()?;
            if let Ok(result) = result.try_recv() {
                return Ok(result);
            }
        }
    }

    pub fn ask_to_stop(&mut self, node: usize) {
        self.with_process(node, "fault: asked to stop", Process::ask_to_stop);
    }

    pub fn transfer(&mut self, asked: usize, successor: usize) {
        let event = format!("asked to make {} the master", name(successor));
        self.with_process(asked, &event, |process| {
            process.spawn(|member| async move {
                let (mark, text) = match member.transfer(&name(successor)).await {
                    Ok(()) => (SimMark::MasterTransferred, format!("mastership is with {}", name(successor))),
                    Err(error) => (SimMark::MasterTransferRefused, format!("mastership stays: {error}")),
                };
                trace::record_marked(Source::Node(asked), [mark], text);
            });
        });
    }

    pub fn pause(&mut self, node: usize) {
        self.with_process(node, "fault: paused", |process| process.paused = true);
    }

    /// Without `clock_ran`, the node's clock stood still too, as in a suspended virtual machine.
    pub fn resume(&mut self, node: usize, clock_ran: bool) {
        if self.machines[node].process.as_ref().is_some_and(|process| process.paused) {
            self.with_process(
                node,
                if clock_ran { "resumed" } else { "resumed, with its clock behind" },
                |process| {
                    (process.paused, process.owed) =
                        (false, if clock_ran { process.owed } else { Duration::ZERO });
                },
            );
        }
    }

    pub fn set_clock_rate(&mut self, node: usize, rate: f64) {
        trace::record(Source::Node(node), format_args!("fault: its clock runs at {rate:.2}"));
        self.machines[node].clock_rate = rate;
        self.clocks.fastest_rate = self.clocks.fastest_rate.max(rate);
    }

    /// Moves the monotonic clock forward, and sets the wall clock anywhere within a year.
    pub fn jump_clocks(&mut self, node: usize, jump: Duration) {
        self.clocks.jumped += jump;
        *self.machines[node].hardware.wall_offset.lock() =
            Duration::from_secs(self.rng.random_range(0..365 * 86_400));
        self.with_process(node, &format!("fault: its clock jumps {jump:?}"), |process| process.owed += jump);
    }

    pub fn break_connections(&mut self, node: usize) {
        trace::record(Source::Node(node), "fault: connections break");
        let request = kernel::Request::Break(StdRng::from_rng(&mut self.rng).into());
        self.machines[node].kernel.as_ref().map(|kernel| kernel.try_send(request));
    }

    /// Loses everything that one of `from` sends to one of `to`.
    pub fn cut_one_way(&mut self, from: &[usize], to: &[usize]) {
        trace::record(Source::World, format_args!("fault: {} cannot reach {}", names(from), names(to)));
        self.change_network(|network| network.cut.extend(links(from, to)));
    }

    pub fn cut(&mut self, these: &[usize], those: &[usize]) {
        self.cut_one_way(these, those);
        self.cut_one_way(those, these);
    }

    /// Keeps back everything between the two sides, until the network heals.
    pub fn stall(&mut self, these: &[usize], those: &[usize]) {
        trace::record(
            Source::World,
            format_args!("fault: traffic stalls between {} and {}", names(these), names(those)),
        );
        self.change_network(|network| network.stalled.extend(links(these, those)));
    }

    pub fn slow_down(&mut self, node: usize, max_latency: Duration) {
        trace::record(Source::Node(node), format_args!("fault: its links take up to {max_latency:?}"));
        self.change_network(|network| network.slow = Some((node, max_latency)));
    }

    /// Makes every round trip between two nodes take so much longer, until the network heals.
    #[cfg(test)]
    pub fn set_round_trips(&mut self, delay: Duration) {
        trace::record(Source::World, format_args!("fault: round trips take {delay:?} longer"));
        self.change_network(|network| network.distance = delay / 2);
    }

    pub fn heal(&mut self) {
        trace::record(Source::World, "the network heals");
        self.change_network(|network| {
            *network = Network { powerless: std::mem::take(&mut network.powerless), ..Network::default() };
        });
    }
}

fn names(nodes: &[usize]) -> String {
    if nodes.is_empty() {
        return "nobody".into();
    }
    nodes.iter().copied().map(name).collect::<Vec<_>>().join(",")
}

fn links(from: &[usize], to: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    from.iter().flat_map(move |&a| to.iter().map(move |&b| (a, b)))
}
