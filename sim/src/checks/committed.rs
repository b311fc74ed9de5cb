//! The state that the committed entries add up to: keys, watch events and leases at each revision.
//!
//! It is computed without the node's apply code, so that a bug there cannot hide itself.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::event::EventType;
use matchpoint_client::etcd::{Event, KeyValue};
use matchpoint_engine::{Batch, DatabaseId, Entry, EntryKind, Fault, Lease, Meta, Record, View};
use matchpoint_vlsn::Vlsn;

use super::members::Members;
use super::model::State;
use super::records::Records;
use super::{Checked, Invariant, files};
use crate::clock;
use crate::trace::name;

/// One lease. The workload never uses an id twice.
pub struct CommittedLease {
    /// The VLSN of the grant and of each renewal, with the lease as that entry has it.
    pub terms: Vec<(Vlsn, Lease)>,
    /// When the last of those was first seen applied.
    pub renewed_at: Duration,
    /// The entry that revoked it, and when that was first seen applied.
    pub end: Option<(Vlsn, Duration)>,
}

pub struct Committed {
    /// Each entry as the first node to apply it had it.
    pub entries: Vec<Entry>,
    /// The keys at revisions 1, 2 and so on.
    pub states: Vec<State>,
    /// What each of those revisions changed, in order, with the versions before.
    pub events: Vec<Vec<Event>>,
    /// Each horizon in order.
    pub horizons: Vec<i64>,
    pub leases: BTreeMap<i64, CommittedLease>,
    /// The records of every database.
    pub records: Records,
    pub members: Members,
}

/// Copies an entry without its LSN, which differs between nodes, and without the buffer that it was read
/// into.
pub fn detach(entry: &Entry) -> Entry {
    Entry::new(entry.id, entry.kind, Bytes::copy_from_slice(&entry.payload))
}

pub fn pair(key: &[u8], meta: Meta, value: Bytes) -> KeyValue {
    let [create_revision, mod_revision, version] =
        [meta.create_revision, meta.revision, meta.writes].map(|n| n as i64);
    KeyValue {
        key: Bytes::copy_from_slice(key),
        create_revision,
        mod_revision,
        version,
        value,
        lease: meta.lease,
    }
}

impl Committed {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            states: vec![State::new()],
            events: vec![Vec::new()],
            horizons: Vec::new(),
            leases: BTreeMap::new(),
            records: Records::default(),
            members: Members::default(),
        }
    }

    pub fn push(&mut self, entry: Entry) -> Checked {
        if entry.kind == EntryKind::Batch {
            let batch =
                Batch::decode(&entry.payload).map_err(|what| Invariant::CommittedEntries.broken(what))?;
            for (record, _) in batch.records {
                let expired = self.records.apply(&entry, batch.time_ms, record)?;
                self.apply(&entry, record)?;
                self.delete(|pair| expired.contains(&pair.key));
            }
        } else if entry.kind == EntryKind::Membership {
            self.members.advance(&entry.payload)?;
        }
        self.entries.push(entry);
        Ok(())
    }

    fn apply(&mut self, entry: &Entry, record: Record) -> Checked {
        if let Some(revision) = record.revision() {
            // Only a key that is taken over from another store may skip revisions.
            let may_skip = matches!(record, Record::Put { key: [b'i', ..], .. });
            let newest = self.states.len() as u64;
            let follows = revision >= newest && (revision <= newest + 1 || may_skip);
            Invariant::SameContent
                .require(follows, || format!("{} has revision {revision} after {newest}", entry.id))?;
            self.states.resize(revision as usize, self.states[newest as usize - 1].clone());
            self.events.resize(revision as usize, Vec::new());
        }
        let vlsn = entry.id.vlsn;
        match record {
            Record::Put { database: DatabaseId::DEFAULT, key, value, meta } => {
                let is_owned =
                    meta.lease == 0 || self.leases.get(&meta.lease).is_some_and(|life| life.end.is_none());
                Invariant::LeasesOwnKeys.require(is_owned, || {
                    format!("{} gives a key to ended lease {:x}", entry.id, meta.lease)
                })?;
                let (pair, newest) = (pair(key, meta, entry.payload.slice_ref(value)), self.states.len() - 1);
                let prev_kv = self.states[newest].insert(pair.key.clone(), pair.clone());
                self.events[newest].push(Event { r#type: EventType::Put.into(), kv: Some(pair), prev_kv });
            }
            Record::Delete { database: DatabaseId::DEFAULT, key, .. } => {
                _ = self.delete(|pair| pair.key == key)
            }
            Record::DeleteRange { database: DatabaseId::DEFAULT, start, end, .. } => {
                self.delete(|pair| pair.key >= start && end.is_none_or(|end| pair.key < end));
            }
            Record::Horizon { revision, .. } => self.horizons.push(revision as i64),
            Record::Lease(lease) => {
                let life = self.leases.entry(lease.id).or_insert(CommittedLease {
                    terms: Vec::new(),
                    renewed_at: Duration::ZERO,
                    end: None,
                });
                Invariant::LeasesOwnKeys.require(life.end.is_none(), || {
                    format!("{} renews ended lease {:x}", entry.id, lease.id)
                })?;
                life.terms.push((vlsn, lease));
                life.renewed_at = clock::elapsed();
            }
            Record::Revoke { lease, revision } => {
                let life = self.leases.get_mut(&lease).filter(|life| life.end.is_none());
                let was_alive = life.map(|life| life.end = Some((vlsn, clock::elapsed()))).is_some();
                let is_right = was_alive && self.delete(|pair| pair.lease == lease) == revision.is_some();
                Invariant::LeasesOwnKeys
                    .require(is_right, || format!("{} is wrong about lease {lease:x}", entry.id))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Deletes the keys that `goes` picks at the newest revision. Returns whether there were any.
    fn delete(&mut self, goes: impl Fn(&KeyValue) -> bool) -> bool {
        let (newest, mut any) = (self.states.len() - 1, false);
        for (key, previous) in self.states[newest].extract_if(.., |_, pair| goes(pair)) {
            let kv = Some(KeyValue { key, mod_revision: newest as i64 + 1, ..Default::default() });
            self.events[newest].push(Event { r#type: EventType::Delete.into(), kv, prev_kv: Some(previous) });
            any = true;
        }
        any
    }

    /// Checks that a node has the leases of its last entry, with their deadlines and keys.
    pub fn check_lease_tables(&self, node: usize, view: &View) -> Checked {
        let (applied, state) =
            (view.applied().entry.map(|id| id.vlsn), &self.states[view.applied().revision as usize - 1]);
        let at_view = |life: &CommittedLease| {
            let last = life.terms.iter().rfind(|(vlsn, _)| Some(*vlsn) <= applied)?;
            life.end.is_none_or(|(vlsn, _)| Some(vlsn) > applied).then_some(last.1)
        };
        let expected: Vec<_> = self.leases.values().filter_map(at_view).collect();
        let mut deadlines: Vec<_> = expected.iter().map(|lease| (lease.deadline_ms, lease.id)).collect();
        deadlines.sort_unstable();
        let is_same = || -> Result<bool, Fault> {
            for &id in self.leases.keys() {
                let (mut rows, mut keys) = (view.keys_of_lease(id)?, Vec::new());
                while let Some(key) = rows.next_key()? {
                    keys.push(Bytes::copy_from_slice(key));
                }
                if !state.values().filter(|pair| pair.lease == id).map(|pair| &pair.key).eq(&keys) {
                    return Ok(false);
                }
            }
            Ok(view.leases()?.collect::<Result<Vec<_>, _>>()? == expected
                && view.deadlines()?.collect::<Result<Vec<_>, _>>()? == deadlines)
        };
        let is_same = is_same().map_err(|fault| files::blame(node, &fault))?;
        Invariant::LeasesOwnKeys
            .require(is_same, || format!("{} has other leases than its entries add up to", name(node)))
    }
}
