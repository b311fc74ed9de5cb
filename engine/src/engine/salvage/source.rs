//! The logs that the given directories hold, and whether they are of one group.

use std::sync::Arc;

use matchpoint_syncup::Stamps;
use matchpoint_vlsn::{GroupId, Term, Vlsn};

use super::SalvageError;
use super::entries::{EntryCursor, ID_AND_KIND_BYTES};
use super::frames::RawLog;
use super::survey::Survey;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::{INCOMING, LOCK, REPLACED};
use crate::datadir::identity::{IDENTITY, Identity};
use crate::datadir::lineage::{Lineage, OnlyCopy};
use crate::disk::{Disk, DiskPath};
use crate::log::{self, Files, LOG};

/// Where a directory may have a log, each with the identity that goes with it.
const PLACES: [(&str, &str); 4] =
    [(LOG, IDENTITY), (REPLACED, IDENTITY), (INCOMING, IDENTITY), ("damaged/log", "damaged/identity")];

/// One log.
pub(super) struct Source {
    /// The log's directory, as messages name it.
    pub path: String,
    /// Which of the given directories it is in.
    pub given: usize,
    pub identity: Option<Identity>,
    pub log: RawLog,
    pub survey: Survey,
    pub has_only_copy: bool,
    /// Whether the operator named it. The others are logs that a node had put aside.
    pub is_named: bool,
    /// Whether it is the log that its node would go on from, with no restore under way to replace it.
    pub is_current: bool,
    stamps: Stamps,
}

/// What the entries that two logs both hold say about them.
#[derive(Clone, Copy, Default)]
pub(super) struct Likeness {
    /// Whether some entry that is more than an id is the same in both.
    pub shares_entry: bool,
    /// The start of the first term that had a different master in each.
    pub twin_from: Option<Vlsn>,
}

/// Keeps a node from starting in the directory. It creates nothing, and a directory that has no lock file has
/// no running node.
pub(super) fn lock(disk: &dyn Disk) -> Result<Option<Box<dyn Send + Sync>>, SalvageError> {
    let root = DiskPath { disk, path: "" };
    let names = disk.list("").map_err(root.failed("read"))?;
    if !names.iter().any(|name| name == LOCK) {
        return Ok(None);
    }
    disk.lock(LOCK).map(Some).map_err(|error| match error.kind() {
        std::io::ErrorKind::WouldBlock => SalvageError::Running(disk.describe("")),
        _ => root.failed("lock")(error).into(),
    })
}

/// Damage in a small file is noted and survived. A newer format is not, since nothing could be read rightly.
fn unless_damaged<T>(read: Result<Option<T>>, damage: &mut Vec<Fault>) -> Result<Option<T>> {
    match read {
        Err(fault @ (Fault::Damage { .. } | Fault::Io { action: "read", .. })) => {
            damage.push(fault);
            Ok(None)
        }
        other => other,
    }
}

impl Source {
    /// Surveys each log in a directory, which is at the place `given` among the arguments.
    pub fn all_in(disk: &Arc<dyn Disk>, given: usize, progress: &mut dyn FnMut(u64)) -> Result<Vec<Self>> {
        let mut sources = Vec::<Self>::new();
        let is_restoring = DiskPath { disk: &**disk, path: INCOMING }.exists()?;
        for (directory, identity_path) in PLACES {
            let raw = RawLog::open(disk.clone(), directory)?;
            // An unfinished restore has only some of another member's files, and no checkpoint of its own.
            if raw.sizes.is_empty() || (directory == INCOMING && !log::exists(&**disk, directory)?) {
                continue;
            }
            let mut damage = Vec::new();
            let identity = Identity::read(DiskPath { disk: &**disk, path: identity_path });
            let identity = unless_damaged(identity, &mut damage)?;
            let manifest = unless_damaged(Files::open(disk.clone(), directory), &mut damage)?
                .map(|files| (files.manifest().newest_file, files.manifest().checkpoint));
            let mut survey = Survey::take(&raw, manifest, progress);
            damage.into_iter().for_each(|fault| survey.note_damage(fault));
            let lineage = identity.as_ref().map(|identity| Lineage::read(&**disk, identity.node));
            sources.push(Self {
                path: disk.describe(directory),
                given,
                is_current: directory == LOG && !is_restoring,
                has_only_copy: directory == LOG && OnlyCopy::held_in(&**disk)?.is_some(),
                is_named: sources.is_empty(),
                stamps: lineage.unwrap_or_default().stamps,
                identity,
                log: raw,
                survey,
            });
        }
        Ok(sources)
    }

    pub fn group(&self) -> Option<GroupId> {
        Some(self.identity.as_ref()?.charter.as_ref()?.group)
    }

    /// Whether it has anything to give, or any damage that may have taken something.
    pub fn is_empty(&self) -> bool {
        self.survey.end == Vlsn(0) && self.survey.damaged_places == 0
    }

    /// The last sound entry of `term` that both logs hold.
    fn last_common(&self, other: &Self, term: Term) -> Option<Vlsn> {
        let mut ours = self.survey.runs.iter().rev().filter(|run| run.term == Some(term)).peekable();
        let mut theirs = other.survey.runs.iter().rev().filter(|run| run.term == Some(term)).peekable();
        loop {
            let (one, another) = (*ours.peek()?, *theirs.peek()?);
            let end = one.end.min(another.end);
            if one.first.max(another.first) < end {
                return Some(Vlsn(end.0 - 1));
            }
            if one.first > another.first {
                ours.next()
            } else {
                theirs.next()
            };
        }
    }

    /// One master writes all of a term's entries, so the last that both logs hold speaks for the term.
    pub fn compare(&self, other: &Self) -> Likeness {
        let stamped_twins: Vec<_> = self.stamps.twin_terms(&other.stamps).collect();
        let mut likeness = Likeness::default();
        for span in self.survey.terms.spans() {
            let Some(theirs) = other.survey.terms.span_of(span.term) else { continue };
            let read = |source, vlsn| Some(EntryCursor::new(source).frame(vlsn)?.body);
            let bodies =
                self.last_common(other, span.term).and_then(|at| read(self, at).zip(read(other, at)));
            let (is_same, differs) = match bodies {
                Some((one, another)) => (one == another && one.len() > ID_AND_KIND_BYTES, one != another),
                None => (false, false),
            };
            likeness.shares_entry |= is_same;
            if differs || stamped_twins.contains(&span.term) {
                likeness.twin_from.get_or_insert(span.first.min(theirs.first));
            }
        }
        likeness
    }

    /// Whether the two are known to be of one group. Without both identities, only their logs can show that.
    pub fn is_akin(&self, other: &Self, likeness: Likeness) -> bool {
        if let Some((one, another)) = self.group().zip(other.group()) {
            return one == another;
        }
        // A membership lists random node ids, and a log passes its random salt on in a restore.
        let shares_membership = self.survey.bases.iter().any(|base| {
            let membership = &base.applied.membership;
            membership.is_some()
                && other.survey.bases.iter().any(|base| base.applied.membership == *membership)
        });
        likeness.shares_entry
            || shares_membership
            || (self.log.salt.is_some() && self.log.salt == other.log.salt)
    }
}
