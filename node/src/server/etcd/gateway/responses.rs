//! From a body of gRPC messages to JSON, a field at a time, so that a large range is never held whole.

use std::future::poll_fn;
use std::pin::Pin;

use axum::body::{Body, HttpBody};
use bytes::{Buf, Bytes, BytesMut};
use futures_util::{Stream, stream};
use prometheus::IntCounter;
use prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions};
use tonic::Status;

use super::{failure_in, stream_error};
use crate::error::{Error, Kind};
use crate::memory::{Account, Reservation};

const PIECE_BYTES: usize = 256 << 10;
/// Some clients take each HTTP chunk of a stream for one message, so only a very large one is split.
const STREAMED_PIECE_BYTES: usize = 16 << 20;
/// A byte waits in a buffer that grows by doubling, or as base64.
const JSON_FACTOR: usize = 2;
const MESSAGE_START_BYTES: usize = 5;
/// A field's number and its length or value.
const MAX_FIELD_START_BYTES: usize = 15;

pub(super) struct JsonTranscoder {
    output: MessageDescriptor,
    is_stream: bool,
    body: Body,
    unread: BytesMut,
    /// That of `unread`, and of the JSON that is made of it.
    memory: Reservation,
    /// The first frame is never refused, since it may be the response to a write.
    has_first_frame: bool,
    overloads: IntCounter,
    /// What is left of the message under way.
    left_bytes: Option<usize>,
    /// That message's last field so far, and whether it has left a list open.
    last_field: Option<(u32, bool)>,
}

fn garbled(cause: impl ToString) -> Status {
    Status::internal(format!("the gateway cannot read the response: {}", cause.to_string()))
}

impl JsonTranscoder {
    pub fn new(method: &MethodDescriptor, body: Body, memory: &Account, overloads: IntCounter) -> Self {
        let (output, is_stream) = (method.output(), method.is_server_streaming());
        Self {
            output,
            is_stream,
            body,
            unread: BytesMut::new(),
            memory: memory.charge(0),
            has_first_frame: false,
            overloads,
            left_bytes: None,
            last_field: None,
        }
    }

    pub fn is_between_messages(&self) -> bool {
        self.left_bytes.is_none()
    }

    /// It is only `busy` if a second attempt could find room for `bytes`.
    fn refusal(&self, bytes: usize, busy: Error) -> Error {
        if bytes > self.memory.account().max_bytes() {
            return Kind::ResponseTooLarge
                .because("as JSON, the response needs over a third of --client-memory");
        }
        self.overloads.inc();
        busy
    }

    /// Returns whether there are that many bytes before the body ends well.
    async fn has(&mut self, bytes: usize) -> Result<bool, Status> {
        while self.unread.len() < bytes {
            if self.unread.is_empty() {
                // An idle stream must not keep the buffer of its largest message.
                self.unread = BytesMut::new();
            }
            let Some(frame) = poll_fn(|cx| Pin::new(&mut self.body).poll_frame(cx)).await else {
                return Ok(false);
            };
            match frame.map_err(|error| Status::from_error(error.into_inner()))?.into_data() {
                Ok(data) => {
                    let bytes = self.memory.bytes() + JSON_FACTOR * data.len();
                    if std::mem::replace(&mut self.has_first_frame, true) {
                        self.memory.try_resize(bytes).map_err(|busy| self.refusal(bytes, busy))?;
                    }
                    self.memory.resize(bytes);
                    self.unread.extend_from_slice(&data);
                }
                Err(trailers) => trailers.trailers_ref().map_or(Ok(()), failure_in)?,
            }
        }
        Ok(true)
    }

    async fn require(&mut self, bytes: usize) -> Result<(), Status> {
        if self.has(bytes).await? { Ok(()) } else { Err(garbled("it is cut short")) }
    }

    /// The next field of the message under way, with its number.
    async fn next_field(&mut self, left_bytes: usize) -> Result<(u32, Bytes), Status> {
        self.require(left_bytes.min(MAX_FIELD_START_BYTES)).await?;
        let mut rest = &self.unread[..];
        let (number, kind) = decode_key(&mut rest).map_err(garbled)?;
        let content_bytes = match kind {
            WireType::Varint => decode_varint(&mut rest).map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut rest),
            _ => return Err(garbled("a field has an unexpected type")),
        };
        let bytes = self.unread.len() - rest.len() + content_bytes.map_err(garbled)? as usize;
        self.require(bytes).await?;
        Ok((number, self.unread.split_to(bytes).freeze()))
    }

    /// Adds a field to the object under way. The items of a list follow each other on the wire.
    fn put_field(&mut self, number: u32, field: Bytes, out: &mut Vec<u8>) -> Result<(), Status> {
        let message = DynamicMessage::decode(self.output.clone(), field).map_err(garbled)?;
        let mut object = Vec::new();
        let options = SerializeOptions::new().use_proto_field_name(true);
        message
            .serialize_with_options(&mut serde_json::Serializer::new(&mut object), &options)
            .map_err(garbled)?;
        let member = &object[1..object.len() - 1];
        let list = member.strip_suffix(b"]");
        let (separator, text): (&[u8], _) = match (self.last_field, list) {
            _ if member.is_empty() => return Ok(()),
            (Some((last, true)), Some(list)) if last == number => {
                (b",", list.splitn(2, |&byte| byte == b'[').last().unwrap_or_default())
            }
            (Some((_, true)), _) => (b"],", list.unwrap_or(member)),
            (Some(_), _) => (b",", list.unwrap_or(member)),
            (None, _) => (b"", list.unwrap_or(member)),
        };
        out.extend_from_slice(separator);
        out.extend_from_slice(text);
        self.last_field = Some((number, list.is_some()));
        Ok(())
    }

    /// The next message, or a part of a large one. `None` after the last.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Status> {
        let piece = self.transcode_piece().await;
        self.memory.resize(JSON_FACTOR * self.unread.len());
        piece
    }

    async fn transcode_piece(&mut self) -> Result<Option<Bytes>, Status> {
        let mut out = Vec::new();
        let piece_bytes = if self.is_stream { STREAMED_PIECE_BYTES } else { PIECE_BYTES };
        let mut left_bytes = match self.left_bytes {
            Some(left_bytes) => left_bytes,
            None => {
                if !self.has(MESSAGE_START_BYTES).await? {
                    return Ok(None);
                }
                out.extend(if self.is_stream { &b"{\"result\":{"[..] } else { b"{" });
                let _is_compressed = self.unread.get_u8();
                self.unread.get_u32() as usize
            }
        };
        while left_bytes > 0 {
            if out.len() >= piece_bytes {
                self.left_bytes = Some(left_bytes);
                return Ok(Some(out.into()));
            }
            let (number, field) = self.next_field(left_bytes).await?;
            left_bytes = left_bytes.checked_sub(field.len()).ok_or_else(|| garbled("a field is too long"))?;
            self.put_field(number, field, &mut out)?;
        }
        out.extend(self.last_field.take().filter(|(_, is_list)| *is_list).map(|_| b']'));
        out.extend(if self.is_stream { &b"}}\n"[..] } else { b"}" });
        self.left_bytes = None;
        Ok(Some(out.into()))
    }

    /// A failure inside a message breaks the connection, so that the part cannot pass for the whole.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Status>> {
        stream::unfold(Some(self), async |transcoder| {
            let mut transcoder = transcoder?;
            match transcoder.next_piece().await {
                Ok(piece) => Some((Ok(piece?), Some(transcoder))),
                Err(status) if transcoder.is_stream && transcoder.is_between_messages() => {
                    Some((Ok(format!("{}\n", stream_error(&status)).into()), None))
                }
                Err(status) => Some((Err(status), None)),
            }
        })
    }
}
