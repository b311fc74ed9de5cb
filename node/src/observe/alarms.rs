//! Shows the node's alarms in the journal, and under etcd's names.

use std::sync::Arc;

use matchpoint_client::etcd::{AlarmMember, AlarmType};
use matchpoint_replication::{AlarmChange, AlarmKind, Member};

use super::Metrics;
use super::journal::{JournalRecord, SharedJournal};

/// Journals the start and the end of each alarm, until the node stops.
pub(crate) async fn journal_alarms(member: Arc<Member>, journal: SharedJournal, metrics: Arc<Metrics>) {
    let mut changes = member.take_alarm_changes().expect("a run has one journal");
    loop {
        let change = tokio::select! {
            biased;
            Some(change) = changes.recv() => change,
            () = member.tasks().stopping() => return,
        };
        metrics.note_alarm(&change);
        let at = member.host().wall_time();
        let record = JournalRecord { at, topic: AlarmChange::TOPIC.into(), text: change.to_string() };
        journal.append(member.host(), vec![record]).await;
    }
}

/// The text of the alarm that a disk is full, if it stands. It names members, but no key or user.
pub(crate) fn no_space_alarm(member: &Member) -> Option<String> {
    member.raised_alarms().into_iter().find(|alarm| alarm.kind == AlarmKind::NoSpace).map(|alarm| alarm.text)
}

/// The alarms as etcd lists them: `NOSPACE` for each member that is full, and `CORRUPT` for every other kind.
pub(crate) fn etcd_alarms(member: &Member) -> Vec<AlarmMember> {
    let full = member.full_members().into_iter().map(|node| (node, AlarmType::Nospace));
    let corrupt = member.is_unsound().then(|| (member.id(), AlarmType::Corrupt));
    full.chain(corrupt).map(|(node, alarm)| AlarmMember { member_id: node.0, alarm: alarm.into() }).collect()
}
