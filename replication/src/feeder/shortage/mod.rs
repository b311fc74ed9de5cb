//! Knows when puts are refused for lack of room, and keeps the alarm that says so.
//!
//! Free space alone does not tell: a disk with 400 KB left takes small puts, and refuses those of 500 KB. So a
//! *shortage* starts when the master refuses a put, and remembers that put's size. It ends once such a put
//! would fit with room to spare. It also starts with no put, when the disks have next to no room left.
//!
//! Only the master decides. It sends the shortage with each heartbeat, so that every member raises the alarm,
//! as in etcd, and so that the next master carries on with it. A node also raises the alarm while only its own
//! disk is full.
//!
//! [`rules`] has the thresholds. [`election::relief`](crate::election::relief) hands over for a full master.

pub(crate) mod rules;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Headroom;
use matchpoint_vlsn::{NodeId, Term};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::rules::{Room, VoterDisks};
use crate::feeder::Feeders;
use crate::feeder::backpressure::{Backpressure, OUT_OF_SPACE};
use crate::proto::{self, ReplicaReport};
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::MembersExt;
use crate::runtime::alarms::AlarmKind;
use crate::runtime::errors::Halt;

const ALARM_SOURCE: &str = "shortage";
const ADVICE: &str =
    "delete keys and run `matchpoint compact`, raise --max-disk, or free space on the volume";
/// A disk counts as full once it has been low for this long. Until then the master may be about to give up
/// history.
const LOW_FOR: Duration = Duration::from_secs(1);
/// A waiting put is offered again many times a second. After this long without an offer, it has gone.
const WAIT_GAP: Duration = Duration::from_secs(1);
/// A master whose puts have waited this long for its cleaner hands over, if others have room.
const WAIT_BEFORE_RELIEF: Duration = Duration::from_secs(2);
/// Puts that have waited this long are about to fail, which counts as a refusal.
const WAIT_BEFORE_SHORTAGE: Duration = Duration::from_secs(7);

/// A put did not fit.
#[derive(Clone, Copy)]
struct Lack {
    wanted_bytes: u64,
    /// When that was last seen.
    at: Instant,
}

impl Lack {
    fn now(wanted_bytes: u64) -> Self {
        Self { wanted_bytes, at: Instant::now() }
    }
}

struct Shortage {
    lack: Lack,
    /// Never empty.
    full: Vec<NodeId>,
}

/// Puts are being held back, and none as large has been taken since they first were.
#[derive(Clone, Copy)]
struct Wait {
    lack: Lack,
    since: Instant,
    /// Whether they wait for a hand-over, and not for the cleaner.
    is_for_relief: bool,
}

#[derive(Default)]
struct State {
    shortage: Option<Shortage>,
    /// That of the last heartbeat.
    followed_term: Option<Term>,
    /// Present while this node's own disk is full.
    own_lack: Option<Lack>,
    wait: Option<Wait>,
    /// The put for which this node last handed over, until it has room for that.
    relieved_of: Option<Lack>,
    /// After a failed hand-over, puts are refused until then, and not held for another.
    next_relief: Option<Instant>,
}

/// The group's shortage as this node knows it, and the state of its own disk.
#[derive(Default)]
pub(crate) struct Shortages(Mutex<State>);

/// Since when a condition has held without a break.
#[derive(Default)]
struct Streak(Option<Instant>);

impl Streak {
    fn note(&mut self, holds: bool) -> Duration {
        self.0 = holds.then(|| self.0.unwrap_or_else(Instant::now));
        self.0.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl From<Headroom> for Room {
    fn from(Headroom { fitting_bytes, capacity_bytes, .. }: Headroom) -> Self {
        Self { fitting_bytes, capacity_bytes }
    }
}

impl From<ReplicaReport> for Room {
    fn from(report: ReplicaReport) -> Self {
        let fitting_bytes = if report.is_out_of_space { 0 } else { report.fitting_bytes };
        Self { fitting_bytes, capacity_bytes: report.capacity_bytes }
    }
}

/// Whether the disk is low, and its cleaner can do nothing about it.
fn is_stuck_low(headroom: Headroom) -> bool {
    Room::from(headroom).is_low() && headroom.settled_at.is_some()
}

/// As in "n1, n2 and n3".
fn list(mut names: Vec<String>) -> String {
    names.sort();
    names.dedup();
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}

fn describe(consensus: &Consensus, full: &[NodeId]) -> String {
    let names = full.iter().map(|&node| consensus.address_book.name_of(node));
    format!("the disk is full on {}", list(names.collect()))
}

impl State {
    fn current_wait(&self) -> Option<Wait> {
        self.wait.filter(|wait| wait.lack.at.elapsed() < WAIT_GAP)
    }

    fn note_wait(&mut self, bytes: u64, is_for_relief: bool) {
        let earlier = self.current_wait();
        self.wait = Some(Wait {
            lack: Lack::now(earlier.map_or(bytes, |wait| wait.lack.wanted_bytes.max(bytes))),
            since: earlier.map_or_else(Instant::now, |wait| wait.since),
            is_for_relief: is_for_relief || earlier.is_some_and(|wait| wait.is_for_relief),
        });
    }

    /// Starts a shortage, or prolongs the one that stands.
    fn note_refusal(&mut self, disks: &VoterDisks, bytes: u64) {
        let earlier_bytes = self.shortage.as_ref().map_or(0, |shortage| shortage.lack.wanted_bytes);
        let lack = Lack::now(bytes.max(earlier_bytes));
        let mut full = disks.full_voters(bytes);
        if full.is_empty() {
            // The room has come since the put was weighed.
            full.push(disks.master);
        }
        self.shortage = Some(Shortage { lack, full });
    }

    /// Brings the alarm in line. The caller holds the lock, so that an older state never overwrites a newer.
    fn publish(&self, local: &LocalNode, consensus: &Consensus, is_behind: bool) {
        let text = match (&self.shortage, self.own_lack) {
            (Some(shortage), _) => {
                format!("puts are refused, because {}; {ADVICE}", describe(consensus, &shortage.full))
            }
            (None, Some(_)) if is_behind => format!("{OUT_OF_SPACE}; {ADVICE}"),
            (None, Some(_)) => format!("{}; {ADVICE}", describe(consensus, &[local.id])),
            (None, None) => return local.alarms().clear(AlarmKind::NoSpace, ALARM_SOURCE),
        };
        local.alarms().raise(AlarmKind::NoSpace, ALARM_SOURCE, text);
    }
}

impl Shortages {
    /// As master: a put of `bytes` has to wait for the cleaner.
    pub fn note_wait(&self, bytes: u64) {
        self.0.lock().note_wait(bytes, false);
    }

    /// As master: puts of `bytes` in all have been taken.
    pub fn note_progress(&self, bytes: u64) {
        self.0.lock().wait.take_if(|wait| bytes >= wait.lack.wanted_bytes.max(1));
    }

    /// As master: the size of the put that a hand-over would be for. It is 0 if only the disk is low.
    pub fn bytes_to_relieve(&self) -> Option<u64> {
        let state = self.0.lock();
        let is_due = |wait: &Wait| wait.is_for_relief || wait.since.elapsed() >= WAIT_BEFORE_RELIEF;
        let waiting = state.current_wait().filter(is_due).map(|wait| wait.lack);
        let lack = waiting.or(state.shortage.as_ref().map(|shortage| shortage.lack));
        lack.map(|lack| lack.wanted_bytes).or(state.own_lack.map(|_| 0))
    }

    /// This node has handed over because it could not take a put of `bytes`.
    pub fn note_relief(&self, bytes: u64) {
        self.0.lock().relieved_of = Some(Lack::now(bytes));
    }

    /// A hand-over has failed, and the next will not start for `pause`.
    pub fn postpone_relief(&self, pause: Duration) {
        self.0.lock().next_relief = Some(Instant::now() + pause);
    }

    /// Whether this node would soon have to hand over if it were master.
    pub fn is_too_full_to_lead(&self) -> bool {
        let state = self.0.lock();
        state.own_lack.is_some() || state.relieved_of.is_some()
    }

    /// The size of the largest put that was refused, while the shortage lasts.
    pub fn wanted_bytes(&self) -> Option<u64> {
        self.0.lock().shortage.as_ref().map(|shortage| shortage.lack.wanted_bytes)
    }

    /// The members that this node's alarm is about.
    pub fn full_members(&self, own: NodeId) -> Vec<NodeId> {
        let state = self.0.lock();
        match &state.shortage {
            Some(shortage) => shortage.full.clone(),
            None => state.own_lack.iter().map(|_| own).collect(),
        }
    }

    /// As master: what the heartbeats say.
    pub fn announce(&self) -> proto::Shortage {
        let state = self.0.lock();
        let Some(Shortage { lack, full }) = &state.shortage else { return proto::Shortage::default() };
        proto::Shortage { wanted_bytes: lack.wanted_bytes, full: full.iter().map(|node| node.0).collect() }
    }

    /// As replica: takes over what a heartbeat from the master of `term` says.
    pub fn follow(&self, term: Term, announced: Option<proto::Shortage>) {
        let mut state = self.0.lock();
        let is_new_master = state.followed_term.replace(term) != Some(term);
        // The probes of a restore say nothing of shortages. Nor does a master of an earlier release, which
        // would never end the one that its predecessor announced.
        if announced.is_some() || is_new_master {
            let proto::Shortage { wanted_bytes, full } = announced.unwrap_or_default();
            let full: Vec<_> = full.into_iter().map(NodeId).collect();
            state.shortage = (!full.is_empty()).then(|| Shortage { lack: Lack::now(wanted_bytes), full });
        }
    }
}

impl Feeders {
    fn voter_disks(&self, consensus: &Consensus) -> VoterDisks {
        let members = consensus.members();
        let mut voters = self.reports();
        voters.retain(|node, _| members.votes(*node));
        let reaches_more = |node: &NodeId| voters[node].reached_voters > Some(self.local.reached_voters());
        VoterDisks {
            better_connected: voters.keys().copied().filter(reaches_more).collect(),
            master: self.local.id,
            own: self.local.engine().headroom().into(),
            replicas: voters.into_iter().map(|(node, report)| (node, report.into())).collect(),
            voter_sets: members.get_joint_config().clone(),
        }
    }

    /// As master: the voters that could take over, and then store a put of `bytes` that this node cannot. One with
    /// priority 0 counts only if it reaches more voters than this node.
    pub fn relievers(&self, consensus: &Consensus, bytes: u64) -> Vec<NodeId> {
        if self.shortages.0.lock().next_relief.is_some_and(|at| Instant::now() < at) {
            return Vec::new();
        }
        let reports = self.reports();
        let disks = self.voter_disks(consensus);
        // A full master may be unable to finish a restore.
        let purged = self.local.engine().log_state().purged.map(|id| id.vlsn);
        let can_take_over = |node: &NodeId| {
            let is_go_between =
                |report: &ReplicaReport| report.may_be_go_between && disks.better_connected.contains(node);
            reports.get(node).is_some_and(|report| report.priority_or_default() > 0 || is_go_between(report))
                && self.acknowledged_by(*node) >= purged
        };
        disks.relievers(bytes).into_iter().filter(can_take_over).collect()
    }

    /// As master: a write of `bytes` does not fit, and the cleaner cannot help. Raises the alarm and returns
    /// the text of the refusal, unless the write should wait because this master is about to hand over.
    pub fn refuse_for_room(&self, consensus: &Consensus, bytes: u64) -> Option<String> {
        if !self.relievers(consensus, bytes).is_empty() {
            self.shortages.0.lock().note_wait(bytes, true);
            return None;
        }
        let disks = self.voter_disks(consensus);
        let members = consensus.members();
        let is_silent = |node: &NodeId| *node != disks.master && !disks.replicas.contains_key(node);
        let silent = members.voter_ids().map(NodeId).filter(is_silent);
        let silent = match list(silent.map(|node| consensus.address_book.name_of(node)).collect()) {
            names if names.is_empty() => names,
            names => format!(", and the master cannot reach {names}"),
        };
        let mut state = self.shortages.0.lock();
        state.note_refusal(&disks, bytes);
        state.publish(&self.local, consensus, false);
        let full = state.shortage.as_ref().map_or(&[][..], |shortage| &shortage.full);
        Some(format!("{}{silent}; {ADVICE}", describe(consensus, full)))
    }

    /// Looks at the disks once in each heartbeat, and raises or clears the alarm.
    pub async fn watch_room(
        self: Arc<Self>,
        consensus: Arc<Consensus>,
        backpressure: Arc<Backpressure>,
    ) -> Result<(), Halt> {
        let local = &self.local;
        let mut own_low = Streak::default();
        let mut group_low = Streak::default();
        loop {
            let own = local.engine().headroom();
            let is_behind = backpressure.is_out_of_space();
            let is_full = own_low.note(is_stuck_low(own)) >= LOW_FOR || is_behind;
            self.review_own_disk(own.into(), is_full);

            let leads = local.leads();
            let is_group_low =
                group_low.note(leads && is_stuck_low(self.group_headroom(&consensus))) >= LOW_FOR;
            if leads {
                self.review_shortage(&consensus, is_group_low);
            }
            self.shortages.0.lock().publish(local, &consensus, is_behind);
            sleep(local.timers().heartbeat).await;
        }
    }

    fn review_own_disk(&self, room: Room, is_full: bool) {
        let mut state = self.shortages.0.lock();
        if is_full {
            state.own_lack = Some(Lack::now(room.low_bytes()));
        }
        state.own_lack.take_if(|lack| room.has_recovered(lack.wanted_bytes, lack.at.elapsed()));
        // With room for just one such put, the node would be made master only to hand over again.
        let has_room_to_lead =
            |lack: &mut Lack| room.has_recovered(lack.wanted_bytes.saturating_mul(2), lack.at.elapsed());
        state.relieved_of.take_if(has_room_to_lead);
    }

    fn review_shortage(&self, consensus: &Consensus, is_group_low: bool) {
        let disks = self.voter_disks(consensus);
        let is_stuck = is_group_low && self.relievers(consensus, 0).is_empty();
        let mut state = self.shortages.0.lock();
        if let Some(wait) = state.current_wait().filter(|wait| wait.since.elapsed() >= WAIT_BEFORE_SHORTAGE) {
            state.note_refusal(&disks, wait.lack.wanted_bytes);
        } else if is_stuck {
            state.note_refusal(&disks, disks.own.low_bytes());
        }
        let Some(Shortage { lack, full }) = &mut state.shortage else { return };
        let still_full = disks.full_voters(lack.wanted_bytes);
        if disks.has_recovered(lack.wanted_bytes, lack.at.elapsed()) {
            state.shortage = None;
        } else if !still_full.is_empty() {
            *full = still_full;
        }
    }
}
