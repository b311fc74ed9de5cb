//! One event of a watch on the wire. Its size is known without reading a value, and it can be written
//! in parts.

use bytes::Bytes;
use matchpoint_client::etcd::KeyValue;
use matchpoint_client::etcd::event::EventType;
use matchpoint_engine::{Change, DatabaseId, Fault, History, Meta, Value};
use prost::Message;

use crate::chunked::{field_bytes, put_field_start};
use crate::etcd::key_value;

const WATCH_RESPONSE_EVENTS: u32 = 11;
const EVENT_TYPE: u32 = 1;
const EVENT_KV: u32 = 2;
const EVENT_PREV_KV: u32 = 3;
const KEY_VALUE_VALUE: u32 = 5;

/// A `KeyValue` field of the event.
struct Pair<'a> {
    field: u32,
    without_value: KeyValue,
    value: Option<Value<'a>>,
    value_bytes: usize,
}

impl<'a> Pair<'a> {
    fn new(field: u32, key: &[u8], revision: u64, value: Option<Value<'a>>) -> Self {
        let (meta, value_bytes) = match value {
            None => (Meta { revision, ..Meta::default() }, 0),
            Some(Value::Logged(meta, value)) => (meta, value.len()),
            Some(Value::Stored(version)) => (version.meta, version.value_bytes(DatabaseId::DEFAULT, key)),
        };
        Self { field, without_value: key_value(key, meta, Bytes::new()), value, value_bytes }
    }

    fn message_bytes(&self) -> usize {
        let value_field =
            if self.value_bytes == 0 { 0 } else { field_bytes(KEY_VALUE_VALUE, self.value_bytes) };
        self.without_value.encoded_len() + value_field
    }
}

pub(super) struct Event<'a> {
    is_deletion: bool,
    pairs: [Option<Pair<'a>>; 2],
}

/// Takes the bytes of an event from `skip_bytes` on, until `out` has `max_bytes`.
struct Window<'a> {
    out: &'a mut Vec<u8>,
    skip_bytes: usize,
    max_bytes: usize,
}

impl Window<'_> {
    fn wants(&self, bytes: usize) -> bool {
        self.skip_bytes < bytes && self.out.len() < self.max_bytes
    }

    fn put(&mut self, bytes: &[u8]) {
        let rest = bytes.get(self.skip_bytes..).unwrap_or_default();
        self.out.extend_from_slice(&rest[..rest.len().min(self.max_bytes.saturating_sub(self.out.len()))]);
        self.pass(bytes.len());
    }

    fn pass(&mut self, bytes: usize) {
        self.skip_bytes = self.skip_bytes.saturating_sub(bytes);
    }
}

impl<'a> Event<'a> {
    pub fn new(history: &History, change: &Change<'a>, with_previous: bool) -> Result<Self, Fault> {
        let Change { key, revision, value } = *change;
        let pair = Pair::new(EVENT_KV, key, revision, value);
        let is_creation = pair.without_value.version == 1;
        let previous = if with_previous && !is_creation { history.previous(key, revision)? } else { None };
        let previous = previous.map(|version| Pair::new(EVENT_PREV_KV, key, 0, Some(Value::Stored(version))));
        Ok(Self { is_deletion: value.is_none(), pairs: [Some(pair), previous] })
    }

    fn message_bytes(&self) -> usize {
        let pairs = self.pairs.iter().flatten().map(|pair| field_bytes(pair.field, pair.message_bytes()));
        pairs.sum::<usize>() + if self.is_deletion { 2 } else { 0 }
    }

    /// As a field of a response.
    pub fn bytes(&self) -> usize {
        field_bytes(WATCH_RESPONSE_EVENTS, self.message_bytes())
    }

    /// Adds its bytes from `skip_bytes` on to `out`, until that has `max_bytes`. Waits for the disk.
    pub fn put(
        &self,
        history: &History,
        skip_bytes: usize,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), Fault> {
        let (mut window, mut head) = (Window { out, skip_bytes, max_bytes }, Vec::with_capacity(128));
        put_field_start(&mut head, WATCH_RESPONSE_EVENTS, self.message_bytes());
        if self.is_deletion {
            prost::encoding::int32::encode(EVENT_TYPE, &EventType::Delete.into(), &mut head);
        }
        for pair in self.pairs.iter().flatten() {
            put_field_start(&mut head, pair.field, pair.message_bytes());
            pair.without_value.encode(&mut head).expect("a vector grows");
            if pair.value_bytes > 0 {
                put_field_start(&mut head, KEY_VALUE_VALUE, pair.value_bytes);
            }
            window.put(&head);
            head.clear();
            match pair.value {
                Some(Value::Logged(_, value)) => window.put(value),
                Some(Value::Stored(version)) if window.wants(pair.value_bytes) => {
                    window.put(&history.value(&version)?)
                }
                _ => window.pass(pair.value_bytes),
            }
        }
        Ok(())
    }
}
