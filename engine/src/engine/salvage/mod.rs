//! Merges what the stopped, damaged directories of one group still hold into one sound log.
//!
//! It only reads those directories. It takes each entry, tree node and record from whichever has it sound, and
//! accounts for all that none has. Its memory does not grow with the number of keys, only with that of files,
//! terms and damaged places.
//!
//! | File | What it holds |
//! |---|---|
//! | `frames` | Reads a log's frames past any damage |
//! | `survey` | Finds a log's live entries and its checkpoints |
//! | `source` | Finds the logs in a directory, and compares two |
//! | `history` | Decides how much of each log is the group's history |
//! | `entries`, `trees` | Read an entry from the best copies, and a tree around its holes |
//! | `merge` | Works out the newest version of every key |
//! | `output` | Writes the new log |
//! | `losses`, `tail` | List what it lacks, and decide whether that may include the last entries |

mod entries;
mod frames;
mod history;
mod losses;
mod merge;
mod output;
mod source;
mod survey;
mod tail;
mod trees;

use std::cmp::Reverse;
use std::sync::Arc;

use matchpoint_vlsn::{GroupId, Vlsn};

use self::entries::Entries;
use self::history::{Claim, Share};
pub use self::losses::{Loss, Salvaged};
use self::merge::Merged;
pub use self::output::REGRANTED_LEASE_S;
use self::source::{Likeness, Source};
use self::survey::Base;
pub use self::trees::KeyRange;
use crate::common::fault::Fault;
use crate::datadir::identity::Identity;
use crate::disk::Disk;

/// The memory for the nodes of each tree that a merge works with.
const WORKING_CACHE_BYTES: u64 = 32 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SalvageError {
    #[error("data directory {0} is locked by a running process; stop that node first")]
    Running(String),
    #[error("{0} is not a Matchpoint data directory, as it has no log and no identity; check the path")]
    Foreign(String),
    #[error("none of the directories has any of its group's data; restore a backup")]
    Empty,
    #[error(
        "{one} belongs to group {group}, but {other} to group {other_group}; salvage each group's directories apart"
    )]
    OtherGroup { one: String, group: GroupId, other: String, other_group: GroupId },
    #[error(
        "{other} may be of another group than {one}: an identity is lost, and the logs have nothing in common; \
         salvage them apart"
    )]
    Unrelated { one: String, other: String },
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// What was found in one log.
#[non_exhaustive]
pub struct Surveyed<'a> {
    pub path: &'a str,
    pub identity: Option<&'a Identity>,
    pub last: Option<Vlsn>,
    /// The first of the damaged places.
    pub damage: &'a [Fault],
    pub damaged_places: u64,
    /// Whether its node found that the group's master lacks committed entries that it has.
    pub has_only_copy: bool,
    /// False if it has another history than the one that is followed.
    pub is_followed: bool,
}

/// The logs of some locked directories.
pub struct Salvage {
    /// If there are two histories, that of the earlier source is followed.
    sources: Vec<Source>,
    /// One for each source.
    shares: Vec<Share>,
    /// The logs and directories that have nothing to add.
    passed_over: Vec<String>,
    _locks: Vec<Box<dyn Send + Sync>>,
}

impl Salvage {
    /// Locks the directories and reads all their logs once. Tells `progress` how many more bytes are done.
    pub fn survey(disks: &[Arc<dyn Disk>], mut progress: impl FnMut(u64)) -> Result<Self, SalvageError> {
        let locks = disks.iter().map(|disk| source::lock(&**disk)).collect::<Result<Vec<_>, _>>()?;
        let mut found = Vec::new();
        let mut passed_over = Vec::new();
        for (given, (disk, lock)) in disks.iter().zip(&locks).enumerate() {
            let sources = Source::all_in(disk, given, &mut progress)?;
            if sources.is_empty() && lock.is_none() && Identity::peek(&**disk).is_none() {
                return Err(SalvageError::Foreign(disk.describe("")));
            } else if sources.iter().all(|source| source.survey.end == Vlsn(0)) {
                passed_over.push(disk.describe(""));
            }
            found.extend(sources.into_iter().filter(|source| !source.is_empty()));
        }
        found.sort_by_key(|source| (!source.has_only_copy, !source.is_named, source.survey.end == Vlsn(0)));

        let mut sources = Vec::<Source>::new();
        // Each source's likeness to those before it.
        let mut likenesses = Vec::<Vec<Likeness>>::new();
        for source in found {
            let row: Vec<_> = sources.iter().map(|earlier| earlier.compare(&source)).collect();
            match check_group(&sources, &source, &row) {
                Ok(()) => {
                    sources.push(source);
                    likenesses.push(row);
                }
                Err(_) if !source.is_named => passed_over.push(source.path),
                Err(error) => return Err(error),
            }
        }
        if sources.is_empty() {
            return Err(SalvageError::Empty);
        }
        let claim = |Source { survey, .. }: &Source| Claim {
            terms: survey.terms.clone(),
            committed: survey.committed,
            end: survey.end,
        };
        let claims: Vec<_> = sources.iter().map(claim).collect();
        let shares = history::shares(&claims, |later, earlier| likenesses[later][earlier].twin_from);
        Ok(Self { sources, shares, passed_over, _locks: locks.into_iter().flatten().collect() })
    }

    /// The logs that count, those of the history that is followed first.
    pub fn logs(&self) -> Vec<Surveyed<'_>> {
        let mut logs = Vec::new();
        for (source, share) in self.sources.iter().zip(&self.shares) {
            logs.push(Surveyed {
                path: &source.path,
                identity: source.identity.as_ref(),
                last: source.survey.end.0.checked_sub(1).map(Vlsn),
                damage: &source.survey.damage,
                damaged_places: source.survey.damaged_places,
                has_only_copy: source.has_only_copy,
                is_followed: share.fork.is_none(),
            });
        }
        logs.sort_by_key(|log| !log.is_followed);
        logs
    }

    /// The directories that are empty, and the logs put aside that are another group's.
    pub fn passed_over(&self) -> &[String] {
        &self.passed_over
    }

    /// Whether any log shows that the group has had users or roles.
    pub fn has_access_records(&self) -> bool {
        self.followed().any(|(_, source)| source.survey.has_access_records)
    }

    /// Creates a log on `to` that holds the newest revision of the history, and no entries. `scratch` is for
    /// files that can go once the result is dropped. Tells `progress` of each record's size.
    ///
    /// The log ends before the first lost entry, and has no doubtful key. With `accepts_loss` it has all that
    /// can be read.
    pub fn merge(
        &self,
        to: Arc<dyn Disk>,
        scratch: Arc<dyn Disk>,
        salt: u32,
        accepts_loss: bool,
        mut progress: impl FnMut(u64),
    ) -> Result<Salvaged<'_>, Fault> {
        let merged = Merged::build(self, scratch, accepts_loss)?;
        let output = output::write(self, &merged, to, salt, accepts_loss, &mut progress)?;
        Ok(Salvaged { salvage: self, merged, output })
    }

    /// The VLSN after the history's last entry.
    fn end(&self) -> Vlsn {
        self.shares.iter().map(|share| share.end).max().unwrap_or_default()
    }

    fn entries(&self) -> Entries<'_> {
        Entries::new(&self.sources, &self.shares)
    }

    fn followed(&self) -> impl Iterator<Item = (usize, &Source)> {
        self.sources.iter().enumerate().filter(|(index, _)| self.shares[*index].fork.is_none())
    }

    /// The history's checkpoints with their sources, the newest first.
    fn bases(&self) -> Vec<(usize, &Base)> {
        let mut bases = Vec::new();
        for (index, (source, share)) in self.sources.iter().zip(&self.shares).enumerate() {
            let is_shared = |base: &&Base| base.applied.next_vlsn() <= share.end;
            bases.extend(source.survey.bases.iter().rev().filter(is_shared).map(|base| (index, base)));
        }
        bases.sort_by_key(|(_, base)| Reverse(base.applied.next_vlsn()));
        bases
    }
}

/// Checks that `source` is of the same group as the `earlier` ones, to which it has these `likenesses`.
fn check_group(earlier: &[Source], source: &Source, likenesses: &[Likeness]) -> Result<(), SalvageError> {
    let other = source.path.clone();
    for one in earlier {
        if let Some((group, other_group)) = one.group().zip(source.group()).filter(|(a, b)| a != b) {
            return Err(SalvageError::OtherGroup { one: one.path.clone(), group, other, other_group });
        }
    }
    let is_akin = earlier.iter().zip(likenesses).any(|(one, &likeness)| one.is_akin(source, likeness));
    // A log of which nothing can be read adds nothing, whoever's it is.
    match earlier.first().filter(|_| !is_akin && source.survey.end > Vlsn(0)) {
        Some(one) => Err(SalvageError::Unrelated { one: one.path.clone(), other }),
        None => Ok(()),
    }
}
