//! Conditions that last, and that an operator has to know of. An event is over once it is reported, but an
//! alarm stands until its cause has ended.
//!
//! The part that finds a condition raises its alarm, and later clears it. It needs to do nothing else: the
//! log, the journal, the status, the metrics and the health checks all read from here.
//!
//! Alarms are kept in memory only. After a start, each part raises those whose causes still hold.

use std::collections::BTreeMap;
use std::fmt;

use matchpoint_engine::Mark;
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Changes that the journal has not taken beyond this many are logged but not passed on.
const MAX_QUEUED_CHANGES: usize = 256;

/// What an alarm means for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum AlarmKind {
    /// This node's disk is full, or its group refuses puts for lack of room.
    NoSpace,
    /// This node has damaged data, which it repairs from the other members.
    Damage,
    /// No member has a sound copy of some data.
    LostData,
    /// Two members hold different data at one revision.
    Mismatch,
    /// The master lacks entries that the group had committed.
    LostCommits,
}

impl AlarmKind {
    pub const ALL: &[Self] =
        &[Self::NoSpace, Self::Damage, Self::LostData, Self::Mismatch, Self::LostCommits];

    /// The label in the metrics, so it never changes.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoSpace => "no_space",
            Self::Damage => "damage",
            Self::LostData => "lost_data",
            Self::Mismatch => "mismatch",
            Self::LostCommits => "lost_commits",
        }
    }
}

/// An alarm that stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alarm {
    pub kind: AlarmKind,
    /// What is wrong, and what to do. It may name keys, so the routes that need no login do not show it.
    pub text: String,
}

/// The start or the end of an alarm.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlarmChange {
    Raised(Alarm),
    Cleared(Alarm),
}

impl AlarmChange {
    /// The word that the change's line starts with, in the log and in the journal.
    pub const TOPIC: &str = "alarm";
}

impl fmt::Display for AlarmChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Raised(Alarm { kind, text }) => write!(f, "{} is raised: {text}", kind.name()),
            Self::Cleared(Alarm { kind, text }) => write!(f, "{} is cleared; it was: {text}", kind.name()),
        }
    }
}

/// This node's alarms.
///
/// An alarm is known by its kind and its `source`, which is a word of the raiser's choice. So two parts can
/// raise the same kind without clearing each other's, and the code bounds the number of alarms.
pub(crate) struct Alarms {
    raised: Mutex<BTreeMap<(AlarmKind, &'static str), String>>,
    changes: mpsc::Sender<AlarmChange>,
    change_queue: Mutex<Option<mpsc::Receiver<AlarmChange>>>,
}

impl Default for Alarms {
    fn default() -> Self {
        let (changes, change_queue) = mpsc::channel(MAX_QUEUED_CHANGES);
        Self { raised: Mutex::default(), changes, change_queue: Mutex::new(Some(change_queue)) }
    }
}

impl Alarms {
    /// Raises an alarm. If it stands already, this only replaces its text, so a loop may call it each round.
    pub fn raise(&self, kind: AlarmKind, source: &'static str, text: impl Into<String>) {
        let text = text.into();
        let mut raised = self.raised.lock();
        if raised.insert((kind, source), text.clone()).is_none() {
            let change = AlarmChange::Raised(Alarm { kind, text });
            tracing::warn!(mark = Mark::AlarmRaised.name(), "{}: {change}", AlarmChange::TOPIC);
            _ = self.changes.try_send(change);
        }
    }

    /// Ends an alarm. Does nothing if it does not stand.
    pub fn clear(&self, kind: AlarmKind, source: &'static str) {
        let mut raised = self.raised.lock();
        if let Some(text) = raised.remove(&(kind, source)) {
            let change = AlarmChange::Cleared(Alarm { kind, text });
            tracing::info!(mark = Mark::AlarmCleared.name(), "{}: {change}", AlarmChange::TOPIC);
            _ = self.changes.try_send(change);
        }
    }

    /// The alarms that stand, by kind.
    pub fn list(&self) -> Vec<Alarm> {
        self.raised.lock().iter().map(|(&(kind, _), text)| Alarm { kind, text: text.clone() }).collect()
    }

    /// Every change since the node's start, in order. Only the first call gets them.
    pub fn take_changes(&self) -> Option<mpsc::Receiver<AlarmChange>> {
        self.change_queue.lock().take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn damage(text: &str) -> Alarm {
        Alarm { kind: AlarmKind::Damage, text: text.into() }
    }

    #[test]
    fn an_alarm_is_reported_once_when_it_starts_and_once_when_it_ends() {
        let alarms = Alarms::default();
        alarms.raise(AlarmKind::Damage, "entries", "one entry");
        alarms.raise(AlarmKind::Damage, "entries", "two entries");
        assert_eq!(alarms.list(), [damage("two entries")]);
        alarms.clear(AlarmKind::Damage, "entries");
        alarms.clear(AlarmKind::Damage, "entries");
        assert_eq!(alarms.list(), []);

        let mut queue = alarms.take_changes().unwrap();
        let changes: Vec<_> = std::iter::from_fn(|| queue.try_recv().ok()).collect();
        let expected =
            [AlarmChange::Raised(damage("one entry")), AlarmChange::Cleared(damage("two entries"))];
        assert_eq!(changes, expected);
    }

    #[test]
    fn one_source_does_not_clear_the_alarm_of_another() {
        let alarms = Alarms::default();
        alarms.raise(AlarmKind::Damage, "entries", "an entry");
        alarms.raise(AlarmKind::Damage, "records", "a record");
        alarms.clear(AlarmKind::Damage, "entries");
        assert_eq!(alarms.list(), [damage("a record")]);
    }
}
