//! No garbled peer message may make a decoder panic or take much memory.

use matchpoint_engine::{BatchBuilder, Record, feed_garbage};
use matchpoint_syncup::plan;
use matchpoint_vlsn::{EntryId, Vlsn};
use prost::Message;

use crate::proto::{self, append_request, log_summary};
use crate::raft::members::{MembersExt, decode_membership, encode_membership};
use crate::raft::wire;
use crate::testing::fixtures::{answer, formed, members};

/// Garbling seldom makes a large number inside a nested message, so the samples bring their own.
const NUMBERS: [u64; 3] = [1, u64::MAX - 1, u64::MAX];

#[test]
fn entries_and_their_replies() {
    let mut batch = BatchBuilder::new(1, 0);
    batch.push(Record::Horizon { revision: 3, time_ms: 0 });
    let payloads = [(1, batch.finish()), (2, encode_membership(&members(&[1, 2, 3], &[4])))];
    let request = |vlsn| proto::AppendRequest {
        vote: Some(proto::Vote { term: 2, candidate: 1, elected: true }),
        previous: Some(EntryId::new(1, vlsn).into()),
        entries: payloads
            .clone()
            .map(|(kind, payload)| append_request::Entry { term: 2, kind, payload })
            .into(),
        ..Default::default()
    };
    assert_eq!(NUMBERS.map(|vlsn| wire::decode_append(request(vlsn)).is_ok()), [true, false, false]);
    feed_garbage!(&[1, 1 << 62].map(|vlsn| request(vlsn).encode_to_vec()), |bytes| {
        proto::AppendRequest::decode(bytes).is_ok_and(|request| wire::decode_append(request).is_ok())
    });

    let reply = |vlsn| {
        wire::encode_result(Ok(Some(wire::decode_id(EntryId::new(vlsn, vlsn).into())))).encode_to_vec()
    };
    feed_garbage!(&[1, 1 << 62].map(reply), |bytes| proto::AppendReply::decode(bytes)
        .is_ok_and(|reply| wire::decode_result(reply).is_ok()));
}

#[test]
fn the_summary_of_a_syncup_and_the_plan_that_follows() {
    let summary = |last| {
        let terms =
            [(1, 0, 0), (3, 1, last)].map(|(term, first, last)| log_summary::TermSpan { term, first, last });
        proto::LogSummary { group: 7, first: 0, terms: terms.into() }
    };
    assert_eq!(NUMBERS.map(|last| wire::decode_summary(Some(summary(last))).is_ok()), [true, false, false]);
    let own = wire::decode_summary(Some(summary(9))).unwrap();
    feed_garbage!(&[5, 1 << 62].map(|last| summary(last).encode_to_vec()), |bytes| {
        let other = wire::decode_summary(proto::LogSummary::decode(bytes).ok());
        other
            .map(|other| {
                [plan(&own, &other, Some(Vlsn(2))), plan(&other, &own, None)].map(|plan| plan.to_string())
            })
            .is_ok()
    });
}

#[test]
fn a_greeting_and_the_members_in_it() {
    feed_garbage!(&[answer(formed(1)).1.unwrap().encode_to_vec()], |bytes| {
        let reply = proto::HelloReply::decode(bytes).unwrap_or_default();
        reply.decoded_charter().is_some() && reply.committed_members().is_some()
    });
    feed_garbage!(&[encode_membership(&members(&[1, 2, 3], &[4])).to_vec()], |bytes| {
        decode_membership(bytes)
            .is_ok_and(|members| members.has_quorum(|_| true) && !members.names().is_empty())
    });
}
