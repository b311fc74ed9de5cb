//! Looks into every node after every step.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_client::etcd::KeyValue;
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Batch, Bookmark, DatabaseId, Engine, Entry, EntryKind, Fault, Record, View};
use matchpoint_replication::{Member, Role};
use matchpoint_vlsn::{OrNone, Term, Vlsn};

use super::history::{Operation, check_history};
use super::horizon::check_horizons;
use super::spec::State;
use super::{Checked, Invariant, audit};
use crate::world::name;

/// Between a start and the end, a node's content is read at every so many revisions.
const CONTENT_STRIDE: u64 = 8;

pub struct Monitor {
    /// Each entry as the first node to apply it had it.
    committed: Vec<Entry>,
    /// What those entries add up to, at revisions 1, 2 and so on.
    states: Vec<State>,
    horizons: Vec<i64>,
    masters: BTreeMap<Term, usize>,
    nodes: Vec<Watched>,
}

#[derive(Clone, Default)]
struct Watched {
    /// How many entries and revisions of this process have been checked. `None` until its first audit.
    checked: Option<(usize, u64)>,
    /// The latest term in which the node has known a master, which it does only after saving its vote.
    term: Term,
}

impl Monitor {
    pub fn new(nodes: usize) -> Self {
        let nodes = vec![Watched::default(); nodes];
        Self {
            committed: Vec::new(),
            states: vec![State::new()],
            horizons: Vec::new(),
            masters: BTreeMap::new(),
            nodes,
        }
    }

    /// Checks what the clients were told against what has been committed.
    pub fn check_history(&self, history: &[Operation]) -> Checked {
        check_history(history, &self.states)?;
        check_horizons(history, &self.horizons)
    }

    /// A new process has to show all over again that it holds what was committed.
    pub fn restart(&mut self, node: usize) {
        self.nodes[node].checked = None;
    }

    pub fn observe(&mut self, node: usize, member: &Member, disk: &MemoryDisk) -> Checked {
        self.check_standing(node, member)?;
        if member.engine().fault().is_some() {
            return Ok(());
        }
        if self.nodes[node].checked.is_none() {
            return self.audit(node, member, disk, false);
        }
        self.check_applied(node, member.engine())
    }

    /// Checks a node's whole log and its content.
    pub fn audit(&mut self, node: usize, member: &Member, disk: &MemoryDisk, is_last: bool) -> Checked {
        let (engine, view) = (member.engine(), member.engine().view());
        self.nodes[node].checked = Some((0, view.applied().revision));
        audit::check_log(node, engine, disk, is_last)?;
        self.check_applied(node, engine)?;
        self.check_content(node, &view, view.applied().revision)
    }

    fn check_standing(&mut self, node: usize, member: &Member) -> Checked {
        let (standing, known) = (*member.standing().borrow(), &mut self.nodes[node].term);
        let went_back = standing.role != Role::Forming && standing.term < *known;
        Invariant::TermsGrow
            .require(!went_back, || format!("{} went from {known} to {}", name(node), standing.term))?;
        if standing.master.is_some() {
            *known = standing.term;
        }
        if standing.role == Role::Master {
            let first = *self.masters.entry(standing.term).or_insert(node);
            Invariant::OneMaster.require(first == node, || {
                format!("{} and {} in {}", name(first), name(node), standing.term)
            })?;
        }
        Ok(())
    }

    fn check_applied(&mut self, node: usize, engine: &Engine) -> Checked {
        let view = engine.view();
        let lost = view.applied().entry.filter(|&applied| engine.id_of(applied.vlsn) != Some(applied));
        Invariant::RollbackRules
            .require(lost.is_none(), || format!("{} rolled back {}", name(node), OrNone(lost)))?;
        let (mut next, checked_revision) = self.nodes[node].checked.expect("the node has been audited");
        let (end, mut bookmark) = (Vlsn::after(view.applied().entry.map(|id| id.vlsn)), Bookmark::default());
        while Vlsn(next as u64) < end {
            let lacks = |why: String| {
                Invariant::CommittedEntries.broken(format!("{} lacks VLSN {next}{why}", name(node)))
            };
            let entries = engine.read(Vlsn(next as u64)..end, usize::MAX, &mut bookmark);
            let entries = entries.map_err(|fault| lacks(format!(": {fault}")))?;
            if entries.is_empty() {
                return Err(lacks(String::new()));
            }
            for entry in entries {
                // A copy, so as not to keep the buffer that the entry was read into.
                let entry = Entry::new(entry.id, entry.kind, Bytes::copy_from_slice(&entry.payload));
                match self.committed.get(next) {
                    None => self.commit(entry)?,
                    Some(first) => Invariant::CommittedEntries.require(entry == *first, || {
                        format!(
                            "{} applied {}, which differs from the committed {}",
                            name(node),
                            entry.id,
                            first.id
                        )
                    })?,
                }
                next += 1;
            }
        }
        let revision = view.applied().revision;
        self.nodes[node].checked = Some((next, revision));
        let readable = (checked_revision + 1).max(view.applied().horizon)..=revision;
        readable
            .filter(|revision| revision % CONTENT_STRIDE == 0)
            .try_for_each(|at| self.check_content(node, &view, at))
    }

    fn commit(&mut self, entry: Entry) -> Checked {
        if entry.kind == EntryKind::Batch {
            let batch =
                Batch::decode(&entry.payload).map_err(|what| Invariant::CommittedEntries.broken(what))?;
            for (record, _) in batch.records {
                if let Record::Horizon { revision, .. } = record {
                    self.horizons.push(revision as i64);
                }
                let Some(revision) = record.revision() else { continue };
                if revision as usize == self.states.len() + 1 {
                    self.states.push(self.states[self.states.len() - 1].clone());
                }
                let newest = self.states.len();
                let follows = revision as usize == newest;
                Invariant::SameContent
                    .require(follows, || format!("{} has revision {revision} after {newest}", entry.id))?;
                let state = &mut self.states[newest - 1];
                match record {
                    Record::Put { key, value, meta, .. } => {
                        let pair = pair(key, meta, entry.payload.slice_ref(value));
                        state.insert(pair.key.clone(), pair);
                    }
                    Record::Delete { key, .. } => _ = state.remove(key),
                    Record::DeleteRange { start, end, .. } => {
                        state.retain(|key, _| **key < *start || end.is_some_and(|end| **key >= *end));
                    }
                    Record::Horizon { .. } | Record::Receipt { .. } => {}
                }
            }
        }
        self.committed.push(entry);
        Ok(())
    }

    /// Compares the content itself with what the log adds up to, which no hash collision can pass.
    fn check_content(&self, node: usize, view: &View, revision: u64) -> Checked {
        let differs = |how: String| format!("at revision {revision}, {} {how}", name(node));
        let content = content(view, revision)
            .map_err(|fault| Invariant::SameContent.broken(differs(fault.to_string())))?;
        let same =
            self.states.get(revision as usize - 1).is_some_and(|state| content.iter().eq(state.values()));
        Invariant::SameContent
            .require(same, || differs("does not hold what the committed entries add up to".into()))
    }
}

fn pair(key: &[u8], meta: matchpoint_engine::Meta, value: Bytes) -> KeyValue {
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

fn content(view: &View, revision: u64) -> Result<Vec<KeyValue>, Fault> {
    let (mut scan, mut pairs) = (view.scan(DatabaseId::DEFAULT, &[], None, revision)?, Vec::new());
    while let Some((key, version)) = scan.next_key()? {
        pairs.push(pair(key, version.meta, view.value(&version)?));
    }
    Ok(pairs)
}
