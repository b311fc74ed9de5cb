//! From a body of JSON to one of gRPC messages.

use axum::body::{Body, BodyDataStream, to_bytes};
use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use prost::Message;
use prost_reflect::{DeserializeOptions, DynamicMessage, MessageDescriptor, MethodDescriptor};
use serde_json::{Deserializer, Value};
use tonic::Status;

use crate::chunked::put_message_start;
use crate::server::shared::MAX_MESSAGE_BYTES;

/// For each request in a stream. These hold two keys at most.
const MAX_STREAMED_BYTES: usize = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Tools wrap base64 in lines. Of the other texts, only a password may hold a line break.
fn remove_line_breaks(value: &mut Value) {
    match value {
        Value::String(text) if text.contains(['\r', '\n']) => text.retain(|c| !matches!(c, '\r' | '\n')),
        Value::Array(items) => items.iter_mut().for_each(remove_line_breaks),
        Value::Object(members) => members
            .iter_mut()
            .filter(|(name, _)| *name != "password")
            .for_each(|(_, value)| remove_line_breaks(value)),
        _ => {}
    }
}

/// Returns the gRPC message that `json` starts with, and how long it was there.
fn parse(input: &MessageDescriptor, json: &[u8]) -> Result<(Bytes, usize), serde_json::Error> {
    let mut values = Deserializer::from_slice(json).into_iter();
    // With no value at all, this gives the error for a body that ends early.
    let mut value = values.next().unwrap_or_else(|| serde_json::from_slice(json))?;
    remove_line_breaks(&mut value);
    // As in etcd, a field that this release does not know is ignored.
    let options = DeserializeOptions::new().deny_unknown_fields(false);
    let message = DynamicMessage::deserialize_with_options(input.clone(), value, &options)?;
    let mut out = Vec::new();
    put_message_start(&mut out, message.encoded_len());
    message.encode(&mut out).expect("a vector grows");
    Ok((out.into(), values.byte_offset()))
}

fn unreadable(input: &MessageDescriptor, cause: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!(
        "the body is not the JSON of a {}, with keys and values in base64 and ids in decimal: {cause}",
        input.name()
    ))
}

/// A file from a Windows editor or shell may have a byte-order mark, or be UTF-16.
fn as_utf8(body: Bytes) -> Bytes {
    let unit: fn([u8; 2]) -> u16 = match body[..] {
        [0xff, 0xfe, ..] | [b'{', 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, b'{', ..] => u16::from_be_bytes,
        _ => return body,
    };
    String::from_utf16_lossy(&body.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).into()
}

fn without_mark(json: &[u8]) -> &[u8] {
    json.strip_prefix(BYTE_ORDER_MARK).unwrap_or(json).trim_ascii_start()
}

/// JSON objects, one after another, which may arrive long apart.
struct Requests {
    input: MessageDescriptor,
    body: BodyDataStream,
    unread: BytesMut,
}

impl Requests {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, Status> {
        loop {
            self.unread.advance(self.unread.len() - without_mark(&self.unread).len());
            let incomplete = match parse(&self.input, &self.unread) {
                Ok((message, length)) => {
                    self.unread.advance(length);
                    return Ok(Some((message, self)));
                }
                Err(error) if error.is_eof() && self.unread.len() <= MAX_STREAMED_BYTES => error,
                Err(error) if error.is_eof() => {
                    return Err(unreadable(&self.input, format!("it has over {MAX_STREAMED_BYTES} bytes")));
                }
                Err(error) => return Err(unreadable(&self.input, error)),
            };
            match self.body.next().await {
                Some(Ok(more)) => self.unread.extend_from_slice(&more),
                Some(Err(error)) => return Err(Status::cancelled(error.to_string())),
                None if self.unread.is_empty() => return Ok(None),
                None => return Err(unreadable(&self.input, incomplete)),
            }
        }
    }
}

/// Waits for the first request, so that a bad one is refused with an HTTP status.
pub(super) async fn transcode(method: &MethodDescriptor, body: Body) -> Result<Body, Status> {
    let input = method.input();
    if method.is_client_streaming() {
        let requests =
            Requests { input: input.clone(), body: body.into_data_stream(), unread: BytesMut::new() };
        let (first, rest) = requests.next().await?.ok_or_else(|| unreadable(&input, "it is empty"))?;
        return Ok(Body::from_stream(
            stream::iter([Ok(first)]).chain(stream::try_unfold(rest, Requests::next)),
        ));
    }
    let too_large = |cause| {
        Status::invalid_argument(format!("cannot read a body of up to {MAX_MESSAGE_BYTES} bytes: {cause}"))
    };
    let json = as_utf8(to_bytes(body, MAX_MESSAGE_BYTES).await.map_err(too_large)?);
    let json = Some(without_mark(&json).trim_ascii_end()).filter(|json| !json.is_empty()).unwrap_or(b"{}");
    match parse(&input, json).map_err(|error| unreadable(&input, error))? {
        (message, length) if length == json.len() => Ok(message.into()),
        _ => Err(unreadable(&input, "more follows it")),
    }
}
