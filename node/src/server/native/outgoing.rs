//! A native response on its way to the client, with the memory that it counts for.
//!
//! Its last record may lack its value, which is then [still in the log](crate::chunked::LargeValue). Protobuf allows
//! a message's fields in any order, so such a response is written with that value last.

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use matchpoint_client::v1::{
    Found, Page, Record, Response, Responses, ScanResponse, StepReply, response, scan_response, step_reply,
};
use prost::Message;
use tonic::Status;

use crate::chunked::{LargeValue, Pieces, put_field_start, put_message_start};
use crate::error::Kind;
use crate::memory::Reservation;
use crate::server::shared::CallContext;
use crate::server::shared::messages::Part;

pub(super) struct Outgoing<T> {
    pub message: T,
    pub last_value: Option<Pieces>,
    pub memory: Reservation,
}

impl<T: Message> Outgoing<T> {
    pub fn new(call: &CallContext, message: T, last_value: Option<LargeValue>) -> Self {
        let last_value = last_value.map(|value| value.into_pieces(&call.member, &call.memory));
        Self { memory: call.memory.charge(message.encoded_len()), message, last_value }
    }
}

/// The parts of `responses`, for [`send_parts`](crate::server::shared::messages::send_parts).
pub(super) fn into_parts<T: EndsInValue + Send + 'static>(
    responses: impl Stream<Item = Result<Outgoing<T>, Status>> + Send + 'static,
) -> BoxStream<'static, Result<Part<T>, Status>> {
    let parts = |Outgoing { message, last_value, memory }: Outgoing<T>| {
        // The connection charges the bytes that it is handed next.
        drop(memory);
        let Some(Pieces { total_bytes, stream }) = last_value else {
            return stream::iter([Ok(Part::Message(message))]).left_stream();
        };
        let head = message.encode_head(total_bytes);
        let mut start = Vec::new();
        put_message_start(&mut start, head.len() + total_bytes);
        start.extend(head);
        // The failure ends the whole stream, and with it the answers to writes that may have committed.
        let pieces = stream.map_err(|error| Kind::OutcomeUnknown.because(error.detail).into());
        stream::iter([Ok(start.into())]).chain(pieces).map_ok(Part::Encoded).right_stream()
    };
    responses.map_ok(parts).try_flatten().boxed()
}

/// A message that has a record.
pub(super) trait EndsInValue: Message {
    /// Encodes it, but for the `value_bytes` of its last record's value, which are to follow.
    fn encode_head(self, value_bytes: usize) -> Vec<u8>;
}

/// `rest` with one more field, which holds `last`.
fn with_last(rest: &impl Message, field: u32, last: Option<impl EndsInValue>, value_bytes: usize) -> Vec<u8> {
    let head = last.expect("a response with a large value has a record").encode_head(value_bytes);
    let mut out = rest.encode_to_vec();
    put_field_start(&mut out, field, head.len() + value_bytes);
    out.extend(head);
    out
}

impl EndsInValue for Record {
    fn encode_head(self, value_bytes: usize) -> Vec<u8> {
        assert!(self.value.is_empty(), "a record has one value");
        let mut out = self.encode_to_vec();
        put_field_start(&mut out, 2, value_bytes);
        out
    }
}

impl EndsInValue for Found {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        let last = self.record.take();
        with_last(&self, 2, last, value_bytes)
    }
}

impl EndsInValue for Page {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        let last = self.records.pop();
        with_last(&self, 2, last, value_bytes)
    }
}

impl EndsInValue for Response {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        let last = if let Some(response::Kind::Found(found)) = self.kind.take() { Some(found) } else { None };
        with_last(&self, 3, last, value_bytes)
    }
}

impl EndsInValue for Responses {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        let last = self.responses.pop();
        with_last(&self, 1, last, value_bytes)
    }
}

impl EndsInValue for ScanResponse {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        let last =
            if let Some(scan_response::Kind::Page(page)) = self.kind.take() { Some(page) } else { None };
        with_last(&self, 2, last, value_bytes)
    }
}

impl EndsInValue for StepReply {
    fn encode_head(mut self, value_bytes: usize) -> Vec<u8> {
        match self.kind.take() {
            Some(step_reply::Kind::Page(page)) => with_last(&self, 4, Some(page), value_bytes),
            Some(step_reply::Kind::Found(found)) => with_last(&self, 2, Some(found), value_bytes),
            _ => unreachable!("no other reply has a record"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `around` puts a record in a message.
    fn assert_decodes_whole<T: EndsInValue + Default + PartialEq + std::fmt::Debug>(
        around: impl Fn(Record) -> T,
    ) {
        let record = Record { key: "key".into(), revision: 7, ttl_ms: 9, ..Default::default() };
        let value = vec![5; 300];
        let bytes = [around(record.clone()).encode_head(value.len()), value.clone()].concat();
        assert_eq!(T::decode(&bytes[..]), Ok(around(Record { value: value.into(), ..record })));
    }

    #[test]
    fn a_head_and_its_value_decode_as_the_whole_message() {
        let found = |record| Found { revision: 3, record: Some(record), ..Default::default() };
        let page = |record| Page {
            revision: 3,
            records: vec![Record::default(), record],
            more: true,
            duplicates: false,
        };
        let response = |record| Response { tag: 4, kind: Some(response::Kind::Found(found(record))) };
        assert_decodes_whole(|record| Responses {
            responses: vec![Response::default(), response(record)],
            time_ms: 8,
            ..Default::default()
        });
        assert_decodes_whole(|record| ScanResponse { kind: Some(scan_response::Kind::Page(page(record))) });
        assert_decodes_whole(|record| StepReply {
            kind: Some(step_reply::Kind::Page(page(record))),
            is_last: true,
        });
        assert_decodes_whole(|record| StepReply {
            kind: Some(step_reply::Kind::Found(found(record))),
            is_last: true,
        });
    }
}
