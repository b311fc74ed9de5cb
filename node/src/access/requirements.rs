//! The permissions that each kind of request needs. As in etcd, a `Txn` needs those of both its branches.

use std::ops::ControlFlow;

use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::v1::mutation::Kind as Mutation;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Add, Key, Mutations, Put, Range, Swap};
use matchpoint_engine::Span;

use super::Mode::{Read, Write};
use super::{Mode, Rights};
use crate::error::{Error, Kind};
use crate::etcd::span_of;
use crate::eval::{Abort, Evaluation};
use crate::native::{Blockers, Database, NativeWrite};

/// Adds the leases that a request may give keys to.
pub(crate) fn leases_of(request: &Request, leases: &mut impl Extend<i64>) {
    match request {
        Request::RequestPut(put) => leases.extend((put.lease != 0).then_some(put.lease)),
        Request::RequestTxn(txn) => {
            txn.success
                .iter()
                .chain(&txn.failure)
                .flat_map(|op| &op.request)
                .for_each(|inner| leases_of(inner, leases));
        }
        Request::RequestRange(_) | Request::RequestDeleteRange(_) => {}
    }
}

impl Rights {
    pub fn require_selected(&self, mode: Mode, key: &[u8], range_end: &[u8]) -> Result<(), Error> {
        self.require(mode, DEFAULT_DATABASE, || span_of(key, range_end))
    }

    pub fn require_range(&self, mode: Mode, range: &Range) -> Result<(), Error> {
        self.require(mode, &range.database, || Database::DEFAULT.span_of_range(range))
    }

    pub fn require_operation(&self, request: &Request) -> Result<(), Error> {
        let (key, range_end, reads, writes): (_, &[u8], _, _) = match request {
            _ if self.user().is_none() => return Ok(()),
            Request::RequestRange(range) => (&range.key, &range.range_end, true, false),
            Request::RequestPut(put) => (&put.key, &[], put.prev_kv, true),
            Request::RequestDeleteRange(delete) => (&delete.key, &delete.range_end, delete.prev_kv, true),
            Request::RequestTxn(txn) => {
                txn.compare
                    .iter()
                    .try_for_each(|compare| self.require_selected(Read, &compare.key, &compare.range_end))?;
                let mut operations = txn.success.iter().chain(&txn.failure).flat_map(|op| &op.request);
                return operations.try_for_each(|inner| self.require_operation(inner));
            }
        };
        let mut modes = writes.then_some(Write).into_iter().chain(reads.then_some(Read));
        modes.try_for_each(|mode| self.require_selected(mode, key, range_end))
    }

    pub fn require_mutations(&self, Mutations { mutations }: &Mutations) -> Result<(), Error> {
        mutations.iter().flat_map(|mutation| &mutation.kind).try_for_each(|mutation| match mutation {
            Mutation::Put(Put { database, key, .. }) | Mutation::Delete(Key { database, key }) => {
                self.require_key(Write, database, key)
            }
            Mutation::DeleteRange(range) => self.require_range(Write, range),
            Mutation::Swap(Swap { database, key, .. }) | Mutation::Add(Add { database, key, .. }) => {
                [Write, Read].into_iter().try_for_each(|mode| self.require_key(mode, database, key))
            }
        })
    }

    /// `rules_revision` is that of the rules that these rights come from.
    pub fn require_native(
        &self,
        native: &NativeWrite,
        blockers: &Blockers,
        rules_revision: u64,
    ) -> Result<(), Error> {
        let Some(user) = self.user() else { return Ok(()) };
        if native.commit.as_ref().is_some_and(|commit| commit.rules_revision != rules_revision) {
            return Err(Error::changed_rules());
        }
        let whole = |mode, database| self.require(mode, database, || Span::ALL);
        match &native.write.change {
            None | Some(Change::Resolve(_)) => Ok(()),
            Some(Change::Mutate(mutations)) => self.require_mutations(mutations),
            Some(Change::CreateDatabase(database)) => whole(Write, &database.name),
            Some(Change::TruncateDatabase(name) | Change::DropDatabase(name)) => whole(Write, name),
            // Without the right to read the old name, a user could rename a database to one that it may read.
            Some(Change::RenameDatabase(rename)) => {
                whole(Write, &rename.from).and(whole(Read, &rename.from)).and(whole(Write, &rename.to))
            }
            Some(Change::CreateSequence(sequence)) => {
                self.require_key(Write, DEFAULT_DATABASE, sequence.name.as_bytes())
            }
            Some(Change::DropSequence(name)) => self.require_key(Write, DEFAULT_DATABASE, name.as_bytes()),
            Some(Change::Allocate(allocate)) => {
                self.require_key(Write, DEFAULT_DATABASE, allocate.sequence.as_bytes())
            }
            Some(Change::CommitPrepared(id) | Change::RollBackPrepared(id)) => match blockers.preparer(id) {
                Some(other) if other != user => Err(Kind::Denied
                    .because(format!("user {user:?} has not prepared the transaction under the id {id:?}"))),
                _ => Ok(()),
            },
        }
    }
}

/// Refuses unless a lease's first key may be written, or all its keys.
pub(crate) fn require_lease_keys(
    evaluation: &Evaluation,
    rights: &Rights,
    id: i64,
    needs_all: bool,
) -> Result<(), Abort> {
    let Some(user) = rights.user().filter(|_| !rights.allows(Write, DEFAULT_DATABASE, &Span::ALL)) else {
        return Ok(());
    };
    let denial = || Kind::Denied.because(format!("lease {id:x} has a key that user {user:?} may not write"));
    let check =
        |keys: &Span| if rights.allows(Write, DEFAULT_DATABASE, keys) { Ok(()) } else { Err(denial()) };
    let mut refusal = None;
    if needs_all {
        refusal = evaluation.check_lease(id, check)?;
    } else {
        evaluation.walk_lease(id, |key| {
            refusal = check(&Span::of_key(key)).err();
            ControlFlow::Break(())
        })?;
    }
    refusal.map_or(Ok(()), |error| Err(error.into()))
}
