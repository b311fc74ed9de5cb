//! Turns one write into its result and its effects.

use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Durability, RequestId, Written};

use super::mutate::mutate;
use crate::error::Kind;
use crate::etcd::{Abort, Evaluation};
use crate::proto::{Commit, NativeWrite};
use crate::txn::fences::Fences;

impl NativeWrite {
    /// Numbers must never be given out twice, and a coordinator acts on what it is told. If a retry were rolled
    /// back, the attempt before it could still take effect, and its token would lie.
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

    fn is_retry(&self) -> bool {
        self.resolves() || self.write.id.is_some_and(|id| id.is_retry)
    }

    pub fn resolves(&self) -> bool {
        matches!(self.write.change, Some(Change::Resolve(_)))
    }

    /// Its id, if the result has to be kept. One without effects matters only if an earlier attempt may
    /// still arrive, and have another.
    pub fn id_to_note(&self, has_effects: bool) -> Option<&RequestId> {
        self.write.id.as_ref().filter(|_| has_effects || self.is_retry())
    }
}

/// Runs a write that has passed [`check_write`](super::check_write). It leaves all its effects, or none.
pub(crate) fn decide(
    evaluation: Evaluation,
    native: &NativeWrite,
    fences: &mut Fences,
) -> Result<Written, Abort> {
    match (&native.commit, &native.write.change) {
        (Some(commit), _) => finish(evaluation, commit, fences)?,
        (None, Some(change @ (Change::CommitPrepared(id) | Change::RollBackPrepared(id)))) => {
            let commits = matches!(change, Change::CommitPrepared(_));
            evaluation.atomically(|evaluation| evaluation.end_prepared(id, commits), |()| true)?;
            fences.claims.remove(id);
        }
        (None, Some(change)) => {
            let evaluation = evaluation.fenced(fences, 0);
            return evaluation
                .atomically(|evaluation| make(evaluation, change), |written| !written.is_declined);
        }
        (None, None) => {}
    }
    Ok(Written::default())
}

fn finish(evaluation: Evaluation, commit: &Commit, fences: &mut Fences) -> Result<(), Abort> {
    fences.require_owner(commit.owner)?;
    commit.prepare.iter().try_for_each(|id| fences.require_unused(id))?;
    let work = |evaluation: &mut Evaluation| {
        evaluation.validate(commit)?;
        match &commit.prepare {
            Some(id) => Ok(Some((id.clone(), evaluation.prepare(id, commit, fences)?))),
            None => evaluation.make_changes(&commit.changes).map(|()| None),
        }
    };
    let prepared = evaluation.fenced(fences, commit.owner).atomically(work, |_| true)?;
    fences.claims.extend(prepared.map(|(id, claim)| (id, (&claim).into())));
    Ok(())
}

fn make(evaluation: &mut Evaluation, change: &Change) -> Result<Written, Abort> {
    let mut written = Written::default();
    match change {
        Change::Mutate(mutations) => {
            if mutations.mutations.len() > 1 {
                evaluation.limit_reads();
            }
            written = mutate(evaluation, mutations)?;
        }
        Change::CreateDatabase(database) => {
            evaluation.create_database(&database.name, database.duplicates)?
        }
        Change::RenameDatabase(rename) => evaluation.rename_database(&rename.from, &rename.to)?,
        Change::TruncateDatabase(name) => evaluation.truncate_database(name)?,
        Change::DropDatabase(name) => evaluation.drop_database(name)?,
        Change::CreateSequence(sequence) => evaluation.create_sequence(sequence)?,
        Change::DropSequence(name) => evaluation.drop_sequence(name)?,
        Change::Allocate(allocate) => written.numbers = Some(evaluation.allocate(allocate)?),
        Change::Resolve(_) => {
            return Err(Kind::NotCommitted
                .because("the answer was lost, but it is certain that nothing was committed")
                .into());
        }
        Change::CommitPrepared(_) | Change::RollBackPrepared(_) => unreachable!("those are not fenced"),
    }
    Ok(written)
}
