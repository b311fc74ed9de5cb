//! The end of a run: faults stop, the group has to recover, and all that clients were told is checked.

use std::time::Duration;

use super::faults::AMPLE_BYTES;
use super::{World, name};
use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::trace::{self, Source};

/// Once faults stop, every node must take a write and all must agree within this time. A connection
/// that lost a segment is noticed only by a ping, which takes 11 s on the node's own clock.
pub(super) const RECOVERY_TIME: Duration = Duration::from_secs(30);
/// `RECOVERY_TIME` starts again whenever a restore completes a file, but only for this long.
pub(super) const MAX_RESTORE_TIME: Duration = Duration::from_secs(120);

/// In a group that has recovered, a lease ends within this of its time to live.
const LEASE_PATIENCE: Duration = Duration::from_secs(5);

impl World {
    /// Ends every fault, and checks that the group recovers and that the clients' history holds.
    pub fn finish(&mut self) -> Checked {
        trace::record(Source::World, "faults end");
        self.heal();
        for node in self.nodes() {
            *self.machines[node].hardware.fsync_delay.lock() = Duration::ZERO;
            self.end_faults_of(node);
        }
        self.clients.stop();
        self.nodes().for_each(|node| self.clients.write_through(node));
        let ended_at = clock::elapsed();
        while !(self.clients.all_got_through() && self.all_agree() && self.is_whole()) {
            if clock::elapsed()
                >= self.last_progress.clamp(ended_at, ended_at + MAX_RESTORE_TIME) + RECOVERY_TIME
            {
                if let Some(node) = self.nodes().find(|&node| self.machines[node].disk.has_failed()) {
                    return Err(
                        Invariant::NoHalt.broken(format!("{} carries on after a disk error", name(node)))
                    );
                }
                // A wrong answer is the better explanation, if there was one.
                self.check_clients()?;
                let what = match (self.clients.all_got_through(), self.all_agree()) {
                    (false, _) => "a node takes no write".into(),
                    (true, false) => "the nodes differ".into(),
                    (true, true) => match self.nodes().find(|&node| self.is_damaged(node)) {
                        Some(node) => format!("{} is not healed", name(node)),
                        None => "the members have not settled".to_owned(),
                    },
                };
                return Err(
                    Invariant::Recovery.broken(format!("{what} {RECOVERY_TIME:?} after the last fault"))
                );
            }
            self.nodes().for_each(|node| self.start(node));
            self.step()?;
        }
        self.let_leases_end()?;
        for node in self.nodes() {
            let member = self.member(node).expect("all nodes are running");
            self.monitor.audit(node, &member, &self.machines[node].disk)?;
        }
        self.check_clients()
    }

    /// Ends the faults that keep a machine from working. A slow disk works, so it stays slow.
    pub(super) fn end_faults_of(&mut self, node: usize) {
        let machine = &mut self.machines[node];
        (machine.clock_rate, machine.crash_on_failure) = (1.0, None);
        machine.hardware.disk_hangs.send_replace(false);
        machine.filled = None;
        machine.disk.set_free_bytes(Some(AMPLE_BYTES));
        machine.disk.disarm();
        self.resume(node, true);
    }

    fn all_agree(&self) -> bool {
        let place = |node: usize| {
            let machine = &self.machines[node];
            let process =
                machine.process.as_ref().filter(|p| !p.is_stopping() && !machine.disk.has_failed())?;
            let engine = process.member().filter(|member| !member.tasks().is_stopping())?.engine().clone();
            engine.view().applied().entry.filter(|&applied| Some(applied) == engine.log_state().last)
        };
        place(0).is_some() && self.nodes().all(|node| place(node) == place(0))
    }

    fn check_clients(&self) -> Checked {
        self.monitor.check_history(&self.clients.history())?;
        self.clients
            .access_violation()
            .map_or(Ok(()), |access_violation| Err(Invariant::Access.broken(access_violation)))?;
        let committed = &self.monitor.committed;
        self.clients.transaction_history().check(committed)?;
        self.clients.watches().iter().try_for_each(|watch| watch.check(committed))?;
        self.clients
            .lease_histories()
            .iter()
            .try_for_each(|lease| lease.check(committed, self.clocks, self.settings.tick))
    }

    /// Waits until every lease, record with a time to live and prepared transaction has ended, and every
    /// watcher has seen that. The clients have stopped, so nothing renews them.
    fn let_leases_end(&mut self) -> Checked {
        let recovered_at = clock::elapsed();
        loop {
            let committed = &self.monitor.committed;
            let has_watched = self.clients.all_have_watched(committed.states.len() as i64);
            let lingering = committed.records.lingering();
            if !committed.has_leases() && lingering.is_ok() && has_watched && self.all_agree() {
                return Ok(());
            } else if let Some(id) = committed.overdue_lease(recovered_at, LEASE_PATIENCE) {
                return Err(Invariant::LeasesEnd
                    .broken(format!("lease {id:x} outlasts its time by {LEASE_PATIENCE:?}")));
            } else if clock::elapsed() > recovered_at + RECOVERY_TIME {
                lingering?;
                self.check_clients()?;
                return Err(match has_watched {
                    true => Invariant::Recovery.broken("the nodes differ after the last lease has ended"),
                    false => Invariant::Watches.broken("a watcher does not catch up"),
                });
            }
            self.nodes().for_each(|node| self.start(node));
            self.step()?;
        }
    }
}
