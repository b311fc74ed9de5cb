//! What an operator would want to know about a node's life, one line each.

use std::fmt;

use matchpoint_engine::{Fault, Recovery, Rollback};
use matchpoint_syncup::Plan;
use matchpoint_vlsn::{GroupId, NodeId, OrNone, Term};
use tokio::sync::mpsc;

/// Events that nobody has taken beyond this many are logged but not passed on.
const MAX_QUEUED: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Recovered {
        node: NodeId,
        revision: u64,
        recovery: Recovery,
    },
    Forming {
        waiting_for: String,
    },
    Formed {
        group: GroupId,
        names: Vec<String>,
    },
    Candidate {
        term: Term,
    },
    Elected {
        term: Term,
        master: String,
    },
    /// No contact with the master, or as the master with a quorum.
    OutOfTouch {
        term: Term,
        as_master: bool,
    },
    /// The master's machine answers, but its process does not.
    MasterGone {
        term: Term,
    },
    /// The master's disk does not finish a sync that a replica's has.
    DiskHangs,
    /// A change of the members, or of their protocol.
    Members(String),
    Syncup {
        term: Term,
        master: String,
        replica: String,
        plan: Plan,
    },
    FeederLost {
        replica: String,
        cause: String,
    },
    Rollback(Rollback),
    /// A step of a network restore, on either side.
    Restore(String),
    /// A step by which a node takes the place of its predecessor.
    Rejoin(String),
    /// Something was given up, or failed, in keeping the log within its disk.
    Space(String),
    Damage(String),
    /// A small file was damaged, and has been written again.
    Mended(Fault),
    /// Two nodes hold different keys at one revision.
    Mismatch(String),
}

impl Event {
    /// The word that the event's line starts with.
    pub fn topic(&self) -> &'static str {
        match self {
            Self::Recovered { .. } => "recovery",
            Self::Forming { .. } | Self::Formed { .. } => "formation",
            Self::Candidate { .. } | Self::Elected { .. } => "election",
            Self::OutOfTouch { .. } | Self::MasterGone { .. } => "contact",
            Self::DiskHangs => "disk",
            Self::Members(_) => "members",
            Self::Syncup { .. } => "syncup",
            Self::FeederLost { .. } => "feeder",
            Self::Rollback(_) => "rollback",
            Self::Restore(_) => "restore",
            Self::Rejoin(_) => "rejoin",
            Self::Space(_) => "space",
            Self::Damage(_) => "damage",
            Self::Mended(_) => "scrub",
            Self::Mismatch(_) => "mismatch",
        }
    }

    fn is_warning(&self) -> bool {
        match self {
            Self::Syncup { plan, .. } => !matches!(plan, Plan::Stream { .. } | Plan::RollBack { .. }),
            _ => matches!(
                self,
                Self::OutOfTouch { .. }
                    | Self::MasterGone { .. }
                    | Self::DiskHangs
                    | Self::FeederLost { .. }
                    | Self::Space(_)
                    | Self::Mended(_)
            ),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Recovered { node, revision, recovery } => {
                let Recovery { scanned_bytes, replayed_entries, torn_bytes, finished_rollback, restored } =
                    recovery;
                write!(f, "node {node} is at revision {revision}; ")?;
                write!(f, "scanned {scanned_bytes} bytes and replayed {replayed_entries} entries")?;
                if *restored {
                    write!(f, "; swapped in the restored log")?;
                }
                if *torn_bytes > 0 {
                    write!(f, "; cut off a torn tail of {torn_bytes} bytes")?;
                }
                finished_rollback.map_or(Ok(()), |period| {
                    let matchpoint = OrNone(period.matchpoint);
                    write!(
                        f,
                        "; finished the rollback to VLSN {matchpoint} that started at LSN {}",
                        period.start
                    )
                })
            }
            Self::Forming { waiting_for } => write!(f, "waiting for {waiting_for}"),
            Self::Formed { group, names } => write!(f, "group {group} is {}", names.join(", ")),
            Self::Candidate { term } => write!(f, "standing for term {term}"),
            Self::Elected { term, master } => write!(f, "{master} is master of term {term}"),
            Self::OutOfTouch { term, as_master: true } => write!(f, "no quorum answers in term {term}"),
            Self::OutOfTouch { term, as_master: false } => write!(f, "the master of term {term} is silent"),
            Self::MasterGone { term } => write!(f, "the master of term {term} is gone"),
            Self::Syncup { term, master, replica, plan } => {
                write!(f, "replica {replica} with master {master} in term {term}: {plan}")
            }
            Self::DiskHangs => f.write_str("a sync does not finish, so this master hands over"),
            Self::Restore(text)
            | Self::Members(text)
            | Self::Rejoin(text)
            | Self::Space(text)
            | Self::Damage(text)
            | Self::Mismatch(text) => f.write_str(text),
            Self::Mended(fault) => write!(f, "{fault}; it has been written again from memory"),
            Self::FeederLost { replica, cause } => write!(f, "cannot feed {replica}: {cause}"),
            Self::Rollback(Rollback { matchpoint, dead, start, end }) => write!(
                f,
                "back to VLSN {}, dropping VLSN {} to {}; start at LSN {start}, end at LSN {end}",
                OrNone(*matchpoint),
                dead.first,
                dead.last
            ),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Events(mpsc::Sender<Event>);

impl Events {
    pub fn channel() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        (Self(sender), receiver)
    }

    pub fn emit(&self, event: Event) {
        if matches!(event, Event::Damage(_) | Event::Mismatch(_)) {
            tracing::error!("{}: {event}", event.topic());
        } else if event.is_warning() {
            tracing::warn!("{}: {event}", event.topic());
        } else {
            tracing::info!("{}: {event}", event.topic());
        }
        _ = self.0.try_send(event);
    }

    /// Emits `event` unless it repeats `last`, so that a retry loop says each thing once.
    pub fn emit_if_new(&self, last: &mut Option<Event>, event: Event) {
        if last.as_ref() != Some(&event) {
            self.emit(last.insert(event).clone());
        }
    }
}
