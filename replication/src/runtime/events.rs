//! What an operator would want to know about a node's life, one line each.

use std::fmt;

use matchpoint_engine::{Fault, Mark, Recovery, Rollback};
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
    /// A step by which a node that lost its data replaces its old id.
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

    pub(crate) fn marked(self, mark: Mark) -> Marked {
        Marked { event: self, mark: Some(mark), member: None }
    }

    /// The value of [`Mark::DETAILS_FIELD`]: what a recovery had to do besides replaying the log.
    fn detail_marks(&self) -> Option<String> {
        let Self::Recovered { recovery, .. } = self else { return None };
        let details = [
            recovery.restored.then_some(Mark::RestoreSwappedIn),
            (recovery.torn_bytes > 0).then_some(Mark::TornTailCut),
            recovery.finished_rollback.map(|_| Mark::RollbackFinished),
        ];
        let names: Vec<_> = details.into_iter().flatten().map(Mark::name).collect();
        (!names.is_empty()).then(|| names.join(" "))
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

/// An event, with the [`Mark`] by which tests know its log line.
pub(crate) struct Marked {
    pub event: Event,
    pub mark: Option<Mark>,
    /// The member that the line is about.
    pub member: Option<String>,
}

impl From<Event> for Marked {
    /// Takes the mark from the variant. A variant that holds only text needs [`Event::marked`] instead.
    fn from(event: Event) -> Self {
        let mark = match &event {
            Event::Recovered { .. } => Some(Mark::Recovered),
            Event::Forming { .. } => Some(Mark::Forming),
            Event::Formed { .. } => Some(Mark::Formed),
            Event::Candidate { .. } => Some(Mark::Candidate),
            Event::Elected { .. } => Some(Mark::Elected),
            Event::MasterGone { .. } => Some(Mark::MasterGone),
            Event::DiskHangs => Some(Mark::DiskHangs),
            Event::Syncup { plan: Plan::RollBack { .. }, .. } => Some(Mark::RollbackPlanned),
            Event::Rollback(_) => Some(Mark::RolledBack),
            Event::Damage(_) => Some(Mark::DamageUnrepaired),
            Event::Mismatch(_) => Some(Mark::ContentsDiffer),
            _ => None,
        };
        let member = match &event {
            Event::Syncup { replica, .. } => Some(replica.clone()),
            _ => None,
        };
        Self { event, mark, member }
    }
}

#[derive(Clone)]
pub(crate) struct Events(mpsc::Sender<Event>);

impl Events {
    pub fn channel() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        (Self(sender), receiver)
    }

    pub fn emit(&self, event: impl Into<Marked>) {
        let Marked { event, mark, member } = event.into();
        let details = event.detail_marks();
        // A level has to be a constant, so each needs a call of its own.
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    mark = mark.map(Mark::name),
                    mark.details = details.as_deref(),
                    mark.member = member.as_deref(),
                    "{}: {event}",
                    event.topic()
                )
            };
        }
        if matches!(event, Event::Damage(_) | Event::Mismatch(_)) {
            log!(error);
        } else if event.is_warning() {
            log!(warn);
        } else {
            log!(info);
        }
        _ = self.0.try_send(event);
    }

    /// Emits `event` unless it repeats `last`, so that a retry loop says each thing once.
    pub fn emit_if_new(&self, last: &mut Option<Event>, event: impl Into<Marked>) {
        let marked: Marked = event.into();
        if last.as_ref() != Some(&marked.event) {
            *last = Some(marked.event.clone());
            self.emit(marked);
        }
    }
}
