//! Turns one write into its result and its effects.

use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Durability, RequestId, Written};

use super::commit::{make_changes, validate};
use super::mutate::mutate;
use super::prepared::{end_prepared, prepare};
use super::{Blockers, catalog, sequence};
use crate::error::Kind;
use crate::eval::{Abort, Evaluation};
use crate::proto::{Commit, NativeWrite};

impl NativeWrite {
    /// The durability that it gets. Three kinds of write get at least a majority, even if they ask for less:
    ///
    /// - One of a sequence, because a failover that undid it would give the same numbers out twice.
    /// - One of two-phase commit, because the coordinator acts on the answer.
    /// - A retry. If a failover undid it, its token would say "rolled back", and yet the attempt before it
    ///   could still take effect.
    pub fn durability(&self) -> Durability {
        let must_last = self.commit.as_ref().is_some_and(|commit| commit.prepare.is_some())
            || matches!(
                self.write.change,
                Some(
                    Change::CreateSequence(_)
                        | Change::DropSequence(_)
                        | Change::Allocate(_)
                        | Change::CommitPrepared(_)
                        | Change::RollBackPrepared(_)
                )
            );
        match self.write.durability() {
            Durability::All => Durability::All,
            _ if must_last || self.is_retry() => Durability::Majority,
            local => local,
        }
    }

    pub fn is_retry(&self) -> bool {
        self.resolves() || self.write.id.is_some_and(|id| id.is_retry)
    }

    pub fn resolves(&self) -> bool {
        matches!(self.write.change, Some(Change::Resolve(_)))
    }

    /// Its id, if its result has to be stored. A write without effects can simply be run again, so its result
    /// is stored only for a retry: an earlier attempt may still arrive, and must not get a different result.
    pub fn id_to_note(&self, has_effects: bool) -> Option<&RequestId> {
        self.write.id.as_ref().filter(|_| has_effects || self.is_retry())
    }
}

/// Runs a write that has passed [`check_write`](super::check_write). It leaves all its effects, or none.
pub(crate) fn decide(
    evaluation: Evaluation,
    native: &NativeWrite,
    blockers: &mut Blockers,
) -> Result<Written, Abort> {
    match (&native.commit, &native.write.change) {
        (Some(commit), _) => commit_or_prepare(evaluation, commit, blockers)?,
        (None, Some(change @ (Change::CommitPrepared(id) | Change::RollBackPrepared(id)))) => {
            let commits = matches!(change, Change::CommitPrepared(_));
            evaluation.atomically(|evaluation| end_prepared(evaluation, id, commits), |()| true)?;
            blockers.remove_claim(id);
        }
        (None, Some(change)) => {
            let evaluation = evaluation.blocked_by(&*blockers, 0);
            return evaluation
                .atomically(|evaluation| make_change(evaluation, change), |written| !written.is_declined);
        }
        (None, None) => {}
    }
    Ok(Written::default())
}

fn commit_or_prepare(evaluation: Evaluation, commit: &Commit, blockers: &mut Blockers) -> Result<(), Abort> {
    blockers.require_owner(commit.owner)?;
    commit.prepare.iter().try_for_each(|id| blockers.require_unused(id))?;
    let work = |evaluation: &mut Evaluation| {
        validate(evaluation, commit)?;
        match &commit.prepare {
            Some(id) => Ok(Some((id.clone(), prepare(evaluation, id, commit, blockers)?))),
            None => make_changes(evaluation, &commit.changes).map(|()| None),
        }
    };
    let prepared = evaluation.blocked_by(&*blockers, commit.owner).atomically(work, |_| true)?;
    if let Some((id, claim)) = prepared {
        blockers.add_claim(id, &claim);
    }
    Ok(())
}

fn make_change(evaluation: &mut Evaluation, change: &Change) -> Result<Written, Abort> {
    let mut written = Written::default();
    match change {
        Change::Mutate(mutations) => {
            if mutations.mutations.len() > 1 {
                evaluation.limit_reads();
            }
            written = mutate(evaluation, mutations)?;
        }
        Change::CreateDatabase(database) => {
            catalog::create_database(evaluation, &database.name, database.duplicates)?
        }
        Change::RenameDatabase(rename) => catalog::rename_database(evaluation, &rename.from, &rename.to)?,
        Change::TruncateDatabase(name) => catalog::truncate_database(evaluation, name)?,
        Change::DropDatabase(name) => catalog::drop_database(evaluation, name)?,
        Change::CreateSequence(request) => sequence::create_sequence(evaluation, request)?,
        Change::DropSequence(name) => sequence::drop_sequence(evaluation, name)?,
        Change::Allocate(allocate) => written.numbers = Some(sequence::allocate(evaluation, allocate)?),
        Change::Resolve(_) => {
            return Err(Kind::NotCommitted
                .because("the answer was lost, but it is certain that nothing was committed")
                .into());
        }
        Change::CommitPrepared(_) | Change::RollBackPrepared(_) => {
            unreachable!("`decide` ends prepared transactions itself")
        }
    }
    Ok(written)
}
