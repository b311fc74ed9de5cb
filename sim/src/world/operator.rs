//! Changes the membership as an operator would: one change at a time, repeated until it is done.
//!
//! Every machine ends the run as a member, because one that is removed is wiped and joins again. The first
//! two machines never move on their own, so that every machine's `--join` names an address that works. It
//! names two machines, because one of them may have lost its data too.

use std::sync::{Arc, Weak};
use std::time::Duration;

use matchpoint_node::{Config, PROTOCOL, Peer};
use matchpoint_replication::{Change, DenialKind, Who};
use rand::RngExt;

use super::{CLIENT_PORT, Crash, World, name};
use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::settings::Settings;
use crate::trace::{self, SimMark, Source};

const FIRST_PEER_PORT: u16 = 2380;
const RETRY_DELAY: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberChange {
    Remove,
    Promote,
    /// To this port.
    Move(u16),
}

/// The settings of one machine that change during a run.
struct Setup {
    port: u16,
    /// The port of each machine in its `peers`, which a move leaves out of date.
    peers: Vec<u16>,
    joins: bool,
    is_read_replica: bool,
    protocol: u32,
    /// Whether its process was started with too few other members in its settings to rejoin.
    is_alone: bool,
}

pub struct Operator {
    setups: Vec<Setup>,
    last_port: u16,
    pending: Option<(usize, MemberChange)>,
    /// Has a strong reference for as long as a node is being asked for the pending change.
    attempt: Weak<()>,
    next_attempt: Duration,
}

fn address(node: usize, port: u16) -> String {
    format!("{}:{port}", name(node))
}

impl Operator {
    pub fn new(settings: &Settings) -> Self {
        let founders = settings.nodes - settings.joiners;
        let setup = |node| Setup {
            port: FIRST_PEER_PORT,
            peers: vec![FIRST_PEER_PORT; if node < founders { founders } else { 0 }],
            joins: node >= founders,
            is_read_replica: settings.has_read_replica && node >= founders && node + 1 == settings.nodes,
            protocol: if settings.has_outdated_node && node == 0 { 1 } else { PROTOCOL },
            is_alone: false,
        };
        let setups = (0..settings.nodes).map(setup).collect();
        Self {
            setups,
            last_port: FIRST_PEER_PORT,
            pending: None,
            attempt: Weak::new(),
            next_attempt: Duration::ZERO,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    /// Whether a node that lost its identity would still find its group.
    pub fn knows_others(&self, node: usize) -> bool {
        !self.setups[node].is_alone
    }
}

impl World {
    /// The settings for a start, as far as they concern members.
    pub(super) fn configure(&mut self, node: usize) -> Config {
        let contacts = self.operator.setups.iter().enumerate().filter(|(other, _)| *other != node).take(2);
        let join = contacts.map(|(other, setup)| address(other, setup.port)).collect();
        let setup = &mut self.operator.setups[node];
        // As the manual advises for a group that has outgrown its founders.
        setup.joins |=
            self.monitor.committed.members.records.len() > setup.peers.len() && setup.peers.len() < 3;
        setup.is_alone = !setup.joins && setup.peers.len() < 3;
        let mut config = Config::new(name(node), address(node, CLIENT_PORT), address(node, setup.port));
        let peer = |(node, &port)| Peer { name: name(node), address: address(node, port) };
        config.peers = setup.peers.iter().enumerate().map(peer).collect();
        if setup.joins {
            (config.join, config.is_read_replica) = (join, setup.is_read_replica);
        }
        config.protocol = setup.protocol;
        config
    }

    fn can_change_members(&self) -> bool {
        self.is_whole() && self.monitor.committed.members.agreed_protocol() == PROTOCOL
    }

    /// Begins to remove, promote or move `node`. Does nothing if the group is still healing, or would always
    /// refuse.
    pub fn change_member(&mut self, node: usize, moves: bool) {
        let members = &self.monitor.committed.members;
        let priority = |other: usize| self.settings.priorities.get(other).copied().unwrap_or(1);
        let votes = |other: usize| members.voters().any(|record| record.name == name(other));
        let pending = match self.others(node).into_iter().filter(|&other| votes(other)).collect::<Vec<_>>() {
            _ if !self.can_change_members() => return,
            others if others.iter().all(|&other| priority(other) == 0) => return,
            _ if !votes(node) && self.rng.random_ratio(2, 3) => MemberChange::Promote,
            others if moves && node >= 2 && (others.len() >= 2 || !votes(node)) => {
                self.operator.last_port += 1;
                MemberChange::Move(self.operator.last_port)
            }
            _ => MemberChange::Remove,
        };
        trace::record(Source::Node(node), format_args!("operator: {pending:?} begins"));
        self.operator.pending = Some((node, pending));
    }

    /// Stops every machine, and gives each a new address and the others' new addresses.
    pub fn move_everyone(&mut self, crash: Crash) {
        if self.is_whole() && self.settings.nodes > 1 {
            trace::record(Source::World, "operator: every address changes");
            self.operator.last_port += 1;
            let (port, nodes) = (self.operator.last_port, self.settings.nodes);
            for setup in &mut self.operator.setups {
                (setup.port, setup.joins) = (port, setup.joins || setup.peers.len() < nodes);
                setup.peers = vec![port; nodes];
            }
            self.nodes().for_each(|node| self.crash(node, crash));
        }
    }

    /// Returns whether there was a node to restart with the newest protocol.
    pub fn upgrade(&mut self) -> bool {
        let outdated = self.operator.setups.iter().position(|setup| setup.protocol < PROTOCOL);
        outdated
            .inspect(|&node| {
                self.operator.setups[node].protocol = PROTOCOL;
                self.ask_to_stop(node);
            })
            .is_some()
    }

    /// Handles a node that has exited because it is no member: checks that, wipes it, and has it join again.
    pub(super) fn wipe_former_member(&mut self, node: usize, mark: SimMark, cause: &str) -> Checked {
        let record = self.monitor.committed.members.named(&name(node));
        Invariant::Members
            .require(record.is_none(), || format!("{} is a member, but: {cause}", name(node)))?;
        trace::record_marked(Source::Node(node), [mark], format_args!("exit: {cause}"));
        self.wipe(node);
        let setup = &mut self.operator.setups[node];
        (setup.peers, setup.joins) = (Vec::new(), true);
        self.operator.pending.take_if(|pending| *pending == (node, MemberChange::Remove));
        Ok(())
    }

    pub(super) fn advance_member_change(&mut self) -> Checked {
        let (members, operator) = (&self.monitor.committed.members, &mut self.operator);
        let is_spoken = operator.setups.iter().all(|setup| setup.protocol >= members.agreed_protocol());
        Invariant::Members
            .require(is_spoken, || "the group uses a protocol that a member does not speak".into())?;
        let Some((node, pending)) = operator.pending.filter(|_| operator.attempt.strong_count() == 0) else {
            return Ok(());
        };
        let (who, record) = (Who::Name(name(node)), members.named(&name(node)));
        let change = match pending {
            // The removal is committed. It is complete once the node has learned of it and exited.
            MemberChange::Remove if record.is_none() => return Ok(()),
            MemberChange::Remove => Change::Remove(who),
            MemberChange::Promote if record.is_some_and(|record| record.is_read_replica) => {
                Change::Promote(who)
            }
            MemberChange::Promote => {
                operator.pending = None;
                return Ok(());
            }
            MemberChange::Move(port)
                if record.is_some_and(|record| record.address != address(node, port)) =>
            {
                Change::Update(who, address(node, port))
            }
            MemberChange::Move(port) => {
                (operator.setups[node].port, operator.pending) = (port, None);
                self.ask_to_stop(node);
                return Ok(());
            }
        };
        if clock::elapsed() >= operator.next_attempt {
            operator.next_attempt = clock::elapsed() + RETRY_DELAY;
            let asked = self.rng.random_range(self.nodes());
            self.operator.attempt = self.ask_for(asked, change);
        }
        Ok(())
    }

    /// Asks node `asked` once. The result has a strong reference until the node has answered or stopped.
    pub fn ask_for(&mut self, asked: usize, change: Change) -> Weak<()> {
        let attempt = Arc::new(());
        let under_way = Arc::downgrade(&attempt);
        if let Some(process) = &self.machines[asked].process {
            process.spawn(|member| async move {
                let _until_it_ends = attempt;
                match member.change(change.clone()).await {
                    Ok(_) => trace::record(Source::Node(asked), format_args!("operator: {change:?} is done")),
                    Err(denial) => trace::record_marked(
                        Source::Node(asked),
                        (denial.kind() == DenialKind::CostsQuorum).then_some(SimMark::ChangeRefusedForQuorum),
                        format_args!("operator: denied as {:?}: {}", denial.kind(), denial.why),
                    ),
                }
            });
        }
        under_way
    }
}
