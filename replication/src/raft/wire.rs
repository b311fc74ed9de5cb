//! Translates between peer messages and openraft's types.
//!
//! Whatever a peer sends is checked here, since openraft trusts its input.

use matchpoint_engine::{Batch, Entry, EntryKind, MAX_ENTRY_BYTES, Vote};
use matchpoint_syncup::LogSummary;
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, TermSpan, TermTable, Vlsn};
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use tonic::Status;

use crate::proto::{self, append_reply};
use crate::raft::types::{
    RaftId, RaftVote, Types, entry_id, raft_entry, raft_id, raft_vote, stored_entry, stored_vote,
};

pub(crate) type AppendRequest = AppendEntriesRequest<Types>;
pub(crate) type AppendResult = StreamAppendResult<Types>;
/// As openraft takes and gives it: a conflict may come with a hint at the matchpoint. Hints are not sent, because
/// the master knows the matchpoint from its syncup.
pub(crate) type HintedResult = openraft::raft::AppendResult<Types>;

pub(crate) fn required<T>(field: Option<T>, name: &str) -> Result<T, Status> {
    field.ok_or_else(|| Status::invalid_argument(format!("a peer message lacks its {name}")))
}

fn invalid(cause: impl ToString) -> Status {
    Status::invalid_argument(cause.to_string())
}

impl From<EntryId> for proto::EntryId {
    fn from(id: EntryId) -> Self {
        Self { term: id.term.0, vlsn: id.vlsn.0 }
    }
}

impl From<proto::EntryId> for EntryId {
    fn from(id: proto::EntryId) -> Self {
        Self::new(id.term, id.vlsn)
    }
}

pub(crate) fn encode_id(id: RaftId) -> proto::EntryId {
    entry_id(id).into()
}

pub(crate) fn decode_id(id: proto::EntryId) -> RaftId {
    raft_id(id.into())
}

pub(crate) fn encode_vote(vote: RaftVote) -> proto::Vote {
    let Vote { term, candidate, elected } = stored_vote(vote);
    proto::Vote { term: term.0, candidate: candidate.0, elected }
}

pub(crate) fn decode_vote(vote: Option<proto::Vote>) -> Result<RaftVote, Status> {
    let proto::Vote { term, candidate, elected } = required(vote, "vote")?;
    Ok(raft_vote(Vote { term: Term(term), candidate: NodeId(candidate), elected }))
}

pub(crate) fn encode_append(envelope: proto::Envelope, request: &AppendRequest) -> proto::AppendRequest {
    let entries = request.entries.iter().map(stored_entry).map(|entry| proto::append_request::Entry {
        term: entry.id.term.0,
        kind: entry.kind as u32,
        payload: entry.payload,
    });
    proto::AppendRequest {
        envelope: Some(envelope),
        vote: Some(encode_vote(request.vote)),
        previous: request.prev_log_id.map(encode_id),
        committed: request.leader_commit.map(encode_id),
        entries: entries.collect(),
        ..Default::default()
    }
}

/// Refuses a VLSN that is larger than any real log's, because adding to it could overflow.
fn check_vlsn(vlsn: u64) -> Result<(), Status> {
    if vlsn > u64::MAX / 2 { Err(invalid("a VLSN is out of range")) } else { Ok(()) }
}

/// Verifies every record, so that bytes damaged on the way never enter the log.
pub(crate) fn decode_append(request: proto::AppendRequest) -> Result<AppendRequest, Status> {
    let vote = decode_vote(request.vote)?;
    if !vote.committed {
        return Err(invalid("entries came from a node that has not been elected"));
    }
    [request.previous, request.committed].into_iter().flatten().try_for_each(|id| check_vlsn(id.vlsn))?;
    let mut previous = request.previous.map(EntryId::from);
    let entries = request.entries.into_iter().map(|proto::append_request::Entry { term, kind, payload }| {
        let id = EntryId { term: Term(term), vlsn: Vlsn::after(previous.map(|id| id.vlsn)) };
        if Some(id) < previous.replace(id) || term > vote.leader_id.term || payload.len() > MAX_ENTRY_BYTES {
            return Err(invalid(format!("{id} is out of order or too large")));
        }
        let kind = EntryKind::try_from(kind).map_err(invalid)?;
        if kind == EntryKind::Batch {
            Batch::decode(&payload).map_err(|what| invalid(format!("in {id}, {what}")))?;
        }
        raft_entry(Entry::new(id, kind, payload)).map_err(invalid)
    });
    Ok(AppendRequest {
        vote,
        prev_log_id: request.previous.map(decode_id),
        leader_commit: request.committed.map(decode_id),
        entries: entries.collect::<Result<_, _>>()?,
    })
}

pub(crate) fn encode_result(result: AppendResult) -> proto::AppendReply {
    let result = match result {
        Ok(last) => append_reply::Result::Matched(append_reply::Matched { last: last.map(encode_id) }),
        Err(StreamAppendError::Conflict(id)) => append_reply::Result::Conflict(encode_id(id)),
        Err(StreamAppendError::HigherVote(vote)) => append_reply::Result::HigherVote(encode_vote(vote)),
    };
    proto::AppendReply { result: Some(result), report: None }
}

pub(crate) fn decode_result(reply: proto::AppendReply) -> Result<AppendResult, Status> {
    let in_range = |id: proto::EntryId| check_vlsn(id.vlsn).map(|()| decode_id(id));
    Ok(match required(reply.result, "result")? {
        append_reply::Result::Matched(matched) => Ok(matched.last.map(in_range).transpose()?),
        append_reply::Result::Conflict(id) => Err(StreamAppendError::Conflict(in_range(id)?)),
        append_reply::Result::HigherVote(vote) => {
            Err(StreamAppendError::HigherVote(decode_vote(Some(vote))?))
        }
    })
}

pub(crate) fn encode_summary(summary: &LogSummary) -> proto::LogSummary {
    let spans = summary.terms.spans().iter();
    let terms =
        spans.map(|s| proto::log_summary::TermSpan { term: s.term.0, first: s.first.0, last: s.last.0 });
    proto::LogSummary { group: summary.group.0, first: summary.first.0, terms: terms.collect() }
}

pub(crate) fn decode_summary(summary: Option<proto::LogSummary>) -> Result<LogSummary, Status> {
    let summary = required(summary, "log summary")?;
    summary.terms.iter().try_for_each(|span| check_vlsn(span.first.max(span.last)))?;
    let spans = summary.terms.iter().map(|s| TermSpan {
        term: Term(s.term),
        first: Vlsn(s.first),
        last: Vlsn(s.last),
    });
    let terms = TermTable::restore(spans).map_err(invalid)?;
    Ok(LogSummary { group: GroupId(summary.group), first: Vlsn(summary.first), terms })
}

#[cfg(test)]
mod tests {
    use matchpoint_engine::{BatchBuilder, Record};

    use super::*;

    #[test]
    fn an_entry_damaged_on_the_way_is_refused() {
        let mut batch = BatchBuilder::new(1, 0);
        batch.push(Record::Horizon { revision: 3, time_ms: 0 });
        let mut payload = batch.finish().to_vec();
        let request = |payload: &[u8]| proto::AppendRequest {
            vote: Some(proto::Vote { term: 2, candidate: 1, elected: true }),
            previous: Some(EntryId::new(1, 4).into()),
            entries: vec![proto::append_request::Entry {
                term: 2,
                kind: 1,
                payload: payload.to_vec().into(),
            }],
            ..Default::default()
        };
        assert_eq!(entry_id(decode_append(request(&payload)).unwrap().entries[0].log_id), EntryId::new(2, 5));
        *payload.last_mut().unwrap() ^= 1;
        let refusal = decode_append(request(&payload)).unwrap_err();
        assert_eq!(refusal.message(), "in VLSN 5 of term 2, a record's checksum does not match");
    }
}
