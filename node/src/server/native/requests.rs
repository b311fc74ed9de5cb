//! Answers one native read or write, whether it came by `Store.Call` or in a pipeline.

use matchpoint_client::v1::read::Query;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{self, Failure, Found, Written, failure, mutation, request, response};
use matchpoint_engine::Span;
use matchpoint_replication::{ADDING, Member};

use crate::chunked::LargeValue;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::{NativeWrite, check_key, check_range, check_write};
use crate::read::consistency::token_status;
use crate::server::shared::CallContext;
use crate::txn::Reader;

pub(super) fn respond(tag: u64, result: Result<response::Kind, Failure>) -> v1::Response {
    v1::Response { tag, kind: Some(result.unwrap_or_else(response::Kind::Failure)) }
}

/// Waits for the disk.
pub(super) fn find(member: &Member, reader: &mut Reader, query: Option<&Query>) -> Result<Found, Abort> {
    let mut found = Found { revision: reader.revision(), ..Default::default() };
    match query.ok_or_else(|| Error::unknown("the query"))? {
        Query::Get(v1::Key { database, key }) => {
            check_key(database, key)?;
            found.record = reader.get(database, key)?;
        }
        Query::Count(range) => {
            check_range(range)?;
            let keys = Span { start: range.start.clone(), end: range.end.clone() };
            found.count = reader.count(&range.database, &keys)?;
        }
        Query::ListDatabases(_) => {
            found.databases = reader.databases()?.into_iter().map(Into::into).collect()
        }
        Query::ListPrepared(_) => found.prepared = reader.prepared()?.into_iter().map(Into::into).collect(),
        Query::TokenStatus(token) => found.set_token_status(token_status(member, token)?),
    }
    Ok(found)
}

pub(super) async fn answer_write(call: &CallContext, write: v1::Write) -> Result<response::Kind, Failure> {
    check_write(&write)?;
    if let Some(Change::Mutate(all)) = &write.change
        && all.mutations.iter().any(|one| matches!(one.kind, Some(mutation::Kind::Add(_))))
        && let Err(refusal) = call.require_protocol(ADDING, "add to a value").await
    {
        return Box::pin(refuse_every_attempt(call, write, refusal)).await.map(response::Kind::Written);
    }
    call.write_native(NativeWrite { write, commit: None }).await.map(response::Kind::Written)
}

/// Refuses a write that the group's protocol does not have yet.
///
/// If the write is a retry, an earlier attempt could still arrive after the protocol has risen, and take effect
/// although the client was told that it failed. So the write's id is resolved first, which rules that out.
async fn refuse_every_attempt(
    call: &CallContext,
    write: v1::Write,
    refusal: Error,
) -> Result<Written, Failure> {
    if refusal.kind() != Kind::OldProtocol || write.id.is_none_or(|id| !id.is_retry) {
        return Err(refusal.into());
    }
    let write = v1::Write { change: Some(Change::Resolve(v1::Empty {})), ..write };
    match call.write_native(NativeWrite { write, commit: None }).await {
        Err(failure) if failure.code() == failure::Code::NotCommitted => Err(refusal.into()),
        resolved => resolved,
    }
}

/// Also returns the value that the response's record lacks, if it does.
pub(super) async fn answer(
    call: &CallContext,
    request: Option<request::Kind>,
) -> Result<(response::Kind, Option<LargeValue>), Failure> {
    match request.ok_or_else(|| Error::unknown("the request"))? {
        request::Kind::Write(write) => Ok((answer_write(call, write).await?, None)),
        request::Kind::Read(read) => {
            let (found, large_value) = call.metrics.reads.time(answer_read(call, read)).await?;
            Ok((response::Kind::Found(found), large_value))
        }
    }
}

async fn answer_read(call: &CallContext, read: v1::Read) -> Result<(Found, Option<LargeValue>), Error> {
    call.reads.satisfy(read.consistency.into()).await?;
    call.read_for_client(None, 1, move |member, reader| find(member, reader, read.query.as_ref())).await
}
