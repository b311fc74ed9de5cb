//! Checks every node after every step.
//!
//! The first node to apply an entry defines it as committed. Every other node must then apply the same bytes,
//! and hold the contents that the committed entries add up to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use matchpoint_client::etcd::KeyValue;
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Bookmark, DatabaseId, Engine, EntriesGuard, Fault, FileHolder, View};
use matchpoint_replication::{Member, Role};
use matchpoint_vlsn::{Lsn, NodeId, OrNone, Term, Vlsn};

use super::committed::{Committed, detach, pair};
use super::history::{Operation, check_history};
use super::horizon::check_horizons;
use super::{Backup, Checked, Invariant, audit, files};

use crate::clock;
use crate::trace::{self, SimMark, Source, name};

/// Reading a node's whole content is slow, so between audits it is read only at every so many revisions.
const CONTENT_STRIDE: u64 = 8;

/// A view is held for this long, as a slow reader would, and then read.
const READER_TIME: Duration = Duration::from_millis(400);
/// One step in so many takes a backup a piece further.
const BACKUP_STRIDE: u64 = 4;

pub struct Monitor {
    pub committed: Committed,
    masters: BTreeMap<Term, usize>,
    nodes: Vec<Watched>,
    nested_rollbacks: BTreeSet<(usize, Lsn)>,
    /// Whether the master moves the horizon by itself.
    has_retention: bool,
    /// Whether a scenario has damaged some value on every node. They all count as damaged meanwhile.
    pub has_lost_value: bool,
}

#[derive(Default)]
struct Watched {
    /// The latest term in which the node has known a master, which it does only after saving its vote.
    term: (NodeId, Term),
    /// `None` until the run's first audit.
    run: Option<Run>,
    was_damaged: bool,
}

/// How far one engine has been checked since it was opened.
struct Run {
    engine: Weak<Engine>,
    /// The entries before this one, and the revisions up to this one, have been checked.
    next: Vlsn,
    revision: u64,
    /// Keeps the node from purging entries that the monitor has not checked yet.
    unseen: EntriesGuard,
    last_view: Weak<View>,
    reader: (Duration, Arc<View>),
    log_bytes: u64,
    backup: Option<Backup>,
    steps: u64,
}

impl Monitor {
    pub fn new(nodes: usize, has_retention: bool) -> Self {
        let nodes = (0..nodes).map(|_| Watched::default()).collect();
        Self {
            has_retention,
            has_lost_value: false,
            nested_rollbacks: BTreeSet::new(),
            committed: Committed::new(),
            masters: BTreeMap::new(),
            nodes,
        }
    }

    /// Checks what the clients were told against what has been committed.
    pub fn check_history(&self, history: &[Operation]) -> Checked {
        check_history(history, &self.committed.states)?;
        check_horizons(history, &self.committed.horizons, self.has_retention)
    }

    /// Lets go of a node that has stopped, or whose files are not to be read.
    pub fn leave(&mut self, node: usize) {
        self.nodes[node].run = None;
    }

    pub fn note_damage(&mut self, node: usize) {
        self.leave(node);
        self.nodes[node].was_damaged = true;
    }

    #[cfg(test)]
    pub fn forget_term(&mut self, node: usize) {
        self.nodes[node].term.1 = Term(0);
    }

    pub fn back_up(&mut self, node: usize) {
        if let Some(run) = self.nodes[node].run.as_mut().filter(|run| run.backup.is_none()) {
            run.backup = run.engine.upgrade().and_then(|engine| Backup::start(&engine));
        }
    }

    /// Checks what a node has done since the last step.
    ///
    /// The node has to find damage by itself, so a damaged node's files are not checked. The monitor still
    /// takes from it any committed entries that no other node has applied yet.
    pub fn observe(&mut self, node: usize, member: &Member, disk: &MemoryDisk, is_damaged: bool) -> Checked {
        self.check_standing(node, member)?;
        let engine = member.engine();
        if engine.fault().is_some() || is_damaged || self.has_lost_value || member.tasks().is_stopping() {
            self.leave(node);
            let end = Vlsn::after(engine.view().applied().entry.map(|id| id.vlsn));
            let unseen = engine.read(
                Vlsn(self.committed.entries.len() as u64)..end,
                usize::MAX,
                &mut Bookmark::default(),
            );
            let next = self.committed.entries.len() as u64;
            let unseen = unseen
                .unwrap_or_default()
                .into_iter()
                .zip(next..)
                .take_while(|(entry, next)| entry.id.vlsn.0 == *next);
            return { unseen }.try_for_each(|(entry, _)| self.committed.push(detach(&entry)));
        }
        let Some(mut run) =
            self.nodes[node].run.take().filter(|run| run.engine.as_ptr() == Arc::as_ptr(engine))
        else {
            return self.audit(node, member, disk);
        };
        self.check_applied(node, engine, &mut run)?;
        self.check_holders(node, engine, &mut run)?;
        let log_bytes = engine.log_state().size_bytes;
        let has_shrunk = log_bytes < run.log_bytes;
        run.log_bytes = log_bytes;
        if has_shrunk {
            files::check_after_deletion(node, engine, disk)?;
        }
        self.nodes[node].run = Some(run);
        Ok(())
    }

    /// Checks a node's whole log and its content. After each restart it must show again that it has what was
    /// committed.
    pub fn audit(&mut self, node: usize, member: &Member, disk: &MemoryDisk) -> Checked {
        let (engine, view) = (member.engine(), member.engine().view());
        let mut run = Run {
            engine: Arc::downgrade(engine),
            next: Vlsn(0),
            revision: view.applied().revision,
            unseen: engine.protect_entries(FileHolder::Reader, Vlsn(0), None),
            last_view: Weak::new(),
            reader: (clock::elapsed(), view.clone()),
            log_bytes: 0,
            backup: None,
            steps: 0,
        };
        for start in audit::check_log(node, engine, disk, self.nodes[node].was_damaged)? {
            if self.nested_rollbacks.insert((node, start)) {
                trace::record_marked(
                    Source::Node(node),
                    [SimMark::NestedRollbackFound],
                    format_args!("audit: found a nested rollback at LSN {start}"),
                );
            }
        }
        self.check_applied(node, engine, &mut run)?;
        self.check_content(node, &view, view.applied().revision)?;
        self.committed.check_lease_tables(node, &view)?;
        engine.verify_tree().map_err(|fault| files::blame(node, &fault))?;
        self.nodes[node].run = Some(run);
        Ok(())
    }

    fn check_holders(&self, node: usize, engine: &Engine, run: &mut Run) -> Checked {
        if clock::elapsed() > run.reader.0 + READER_TIME {
            let (_, view) = std::mem::replace(&mut run.reader, (clock::elapsed(), engine.view()));
            self.check_content(node, &view, view.applied().horizon.max(1))?;
        }
        run.steps += 1;
        run.backup.take_if(|backup| backup.is_revoked());
        let stepped = run
            .backup
            .as_mut()
            .filter(|_| run.steps.is_multiple_of(BACKUP_STRIDE))
            .map(Backup::step)
            .transpose();
        let lost =
            |error| Invariant::NeededFiles.broken(format!("a backup of {} fails: {error}", name(node)));
        if let Some(view) = stepped.map_err(lost)?.flatten() {
            trace::record_marked(
                Source::Node(node),
                [SimMark::BackupVerified],
                format_args!("backup: holds revision {}", view.applied().revision),
            );
            run.backup = None;
            self.check_content(node, &view, view.applied().revision)?;
        }
        Ok(())
    }

    fn check_standing(&mut self, node: usize, member: &Member) -> Checked {
        let (status, (id, known)) = (*member.watch_status().borrow(), &mut self.nodes[node].term);
        if *id != member.id() {
            *id = member.id();
            *known = Term(0);
        }
        let went_back = status.role != Role::Forming && status.term < *known;
        Invariant::TermsGrow
            .require(!went_back, || format!("{} went from {known} to {}", name(node), status.term))?;
        if status.master.is_some() {
            *known = status.term;
        }
        if status.role == Role::Master {
            let first = *self.masters.entry(status.term).or_insert(node);
            Invariant::OneMaster.require(first == node, || {
                format!("{} and {} in {}", name(first), name(node), status.term)
            })?;
        }
        Ok(())
    }

    fn check_applied(&mut self, node: usize, engine: &Engine, run: &mut Run) -> Checked {
        let view = engine.view();
        let lost = view.applied().entry.filter(|&applied| engine.id_of(applied.vlsn) != Some(applied));
        Invariant::RollbackRules
            .require(lost.is_none(), || format!("{} rolled back {}", name(node), OrNone(lost)))?;
        let purged = Vlsn::after(engine.log_state().purged.map(|id| id.vlsn));
        let mut next = run.next.max(purged).0 as usize;
        Invariant::CommittedEntries.require(next <= self.committed.entries.len(), || {
            format!(
                "{} has purged VLSN {}, which no node was seen to apply",
                name(node),
                self.committed.entries.len()
            )
        })?;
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
                let entry = detach(&entry);
                match self.committed.entries.get(next) {
                    None => self.committed.push(entry)?,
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
        let checked_revision = std::mem::replace(&mut run.revision, revision);
        run.next = Vlsn(next as u64);
        run.unseen.advance(run.next);
        let is_new_view = run.last_view.as_ptr() != Arc::as_ptr(&view);
        run.last_view = Arc::downgrade(&view);
        // A new view of the same revision is the work of the cleaner, which must change nothing.
        if is_new_view && revision == checked_revision {
            self.check_content(node, &view, view.applied().horizon.max(1))?;
        }
        let readable = (checked_revision + 1).max(view.applied().horizon)..=revision;
        readable
            .filter(|revision| revision % CONTENT_STRIDE == 0)
            .try_for_each(|at| self.check_content(node, &view, at))
    }

    /// Compares the content itself with what the log adds up to, which no hash collision can pass.
    fn check_content(&self, node: usize, view: &View, revision: u64) -> Checked {
        let differs = |how: String| format!("at revision {revision}, {} {how}", name(node));
        let content = content(view, revision).map_err(|fault| files::blame(node, &fault))?;
        let same = self
            .committed
            .states
            .get(revision as usize - 1)
            .is_some_and(|state| content.iter().eq(state.values()));
        let same = same
            && self.committed.records.are_in(view, revision).map_err(|fault| files::blame(node, &fault))?;
        Invariant::SameContent
            .require(same, || differs("does not hold what the committed entries add up to".into()))
    }
}

fn content(view: &View, revision: u64) -> Result<Vec<KeyValue>, Fault> {
    let (mut scan, mut pairs) = (view.scan(DatabaseId::DEFAULT, &[], None, revision)?, Vec::new());
    while let Some((key, version)) = scan.next_key()? {
        pairs.push(pair(key, version.meta, view.value(&version)?));
    }
    Ok(pairs)
}
