//! Estimates how much memory a gRPC message will take once it is decoded, while its bytes arrive.
//!
//! Two bytes on the wire can decode to a struct of over a hundred, so a limit on length does not limit memory.
//! The estimator walks the protobuf encoding without allocating for it, and adds [`ITEM_BYTES`] for each nested
//! message or string. The sum is the message's *weight*.

use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, MessageDescriptor};

/// What a nested message, a string or an element of JSON may take in memory, beyond its bytes.
pub(crate) const ITEM_BYTES: usize = 192;
/// A shorter message cannot grow enough to matter, and is not looked into.
const MIN_SCANNED_BYTES: u64 = 512;
const PREFIX_BYTES: u32 = 5;
/// The decoder refuses a deeper one.
const MAX_DEPTH: usize = 101;

/// A type of protobuf message, as an index into [`MESSAGE_TYPES`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct MessageType(usize);

impl MessageType {
    /// A type that holds no other message.
    pub const FLAT: Self = Self(usize::MAX);

    /// The type with this full name, of the public API or of [`crate::proto`].
    pub fn named(name: &str) -> Self {
        MESSAGE_TYPES.named(name)
    }

    /// The weight of a whole message, which has no prefix.
    pub fn weigh(self, message: &[u8]) -> usize {
        let mut estimator = SizeEstimator::new(self);
        estimator.weigh(&[0])
            + estimator.weigh(&(message.len() as u32).to_be_bytes())
            + estimator.weigh(message)
    }
}

/// Each type's name, and the numbers and types of its fields that are messages.
struct MessageTypes(Vec<(String, Vec<(u64, MessageType)>)>);

static MESSAGE_TYPES: LazyLock<MessageTypes> = LazyLock::new(|| {
    let mut pool = DescriptorPool::new();
    for descriptors in [matchpoint_client::DESCRIPTORS, crate::proto::DESCRIPTORS] {
        pool.decode_file_descriptor_set(descriptors).expect("the descriptors come from the build");
    }
    let all =
        MessageTypes(pool.all_messages().map(|message| (message.full_name().into(), Vec::new())).collect());
    let with_fields = |message: MessageDescriptor| {
        let nested = message.fields().filter_map(|field| {
            Some((field.number().into(), all.named(field.kind().as_message()?.full_name())))
        });
        (message.full_name().into(), nested.collect())
    };
    MessageTypes(pool.all_messages().map(with_fields).collect())
});

impl MessageTypes {
    fn named(&self, wanted: &str) -> MessageType {
        self.0.iter().position(|(name, _)| name == wanted).map_or(MessageType::FLAT, MessageType)
    }

    fn nested(&self, MessageType(outer): MessageType, field: u64) -> Option<MessageType> {
        self.0
            .get(outer)?
            .1
            .iter()
            .find(|(number, _)| *number == field)
            .map(|&(_, message_type)| message_type)
    }
}

/// What the next byte belongs to.
#[derive(Clone, Copy)]
enum Part {
    Prefix,
    Tag,
    Number,
    /// Of a message of this type, or else of plain bytes.
    Length(Option<MessageType>),
    /// Up to this position.
    Skipped(u64),
}

/// Follows one request body. Whatever is malformed is left to the decoder to refuse.
pub(crate) struct SizeEstimator {
    message_type: MessageType,
    part: Part,
    /// The number that is being read, and how many of its bytes have been.
    number: (u64, u32),
    position: u64,
    /// Where the gRPC message ends.
    end: u64,
    /// The messages that are open, each with its end.
    open: Vec<(MessageType, u64)>,
    /// The weight so far of the message that is not complete yet.
    pub partial_bytes: usize,
}

impl SizeEstimator {
    pub fn new(message_type: MessageType) -> Self {
        Self {
            message_type,
            part: Part::Prefix,
            number: (0, 0),
            position: 0,
            end: 0,
            open: Vec::new(),
            partial_bytes: 0,
        }
    }

    /// How many bytes the message's length prefix has announced that have not come yet.
    pub fn due_bytes(&self) -> usize {
        self.end.saturating_sub(self.position) as usize
    }

    /// Returns the weight of the next bytes.
    pub fn weigh(&mut self, mut bytes: &[u8]) -> usize {
        let mut total_bytes = 0;
        while let Some(&first) = bytes.first() {
            let (taken, is_item) = match self.part {
                Part::Skipped(end) => {
                    ((end.min(self.end) - self.position).min(bytes.len() as u64) as usize, false)
                }
                _ => (1, self.read(first)),
            };
            let weight = taken + if is_item { ITEM_BYTES } else { 0 };
            bytes = &bytes[taken..];
            self.position += taken as u64;
            total_bytes += weight;
            self.partial_bytes += weight;
            match self.part {
                Part::Prefix => {}
                _ if self.position >= self.end => {
                    self.part = Part::Prefix;
                    self.number = (0, 0);
                    self.partial_bytes = 0;
                    self.open.clear();
                }
                Part::Skipped(end) if self.position >= end => self.part = Part::Tag,
                _ => {}
            }
        }
        total_bytes
    }

    /// Returns whether the byte completes the start of an item.
    fn read(&mut self, byte: u8) -> bool {
        let ((value, count), next) = (self.number, self.position + 1);
        if let Part::Prefix = self.part {
            self.number = (value << 8 | u64::from(byte), count + 1);
            if count + 1 == PREFIX_BYTES {
                let length = std::mem::take(&mut self.number).0 & u64::from(u32::MAX);
                self.end = next + length;
                self.part = if length < MIN_SCANNED_BYTES { Part::Skipped(self.end) } else { Part::Tag };
            }
            return false;
        }
        self.number =
            (value | u64::from(byte & 0x7f).checked_shl(7 * count).unwrap_or(0), (count + 1).min(u64::BITS));
        if byte >= 0x80 {
            return false;
        }
        let (value, part) = (std::mem::take(&mut self.number).0, self.part);
        self.part = match (part, value & 7) {
            (Part::Tag, 0) => Part::Number,
            (Part::Tag, 1) => Part::Skipped(next + 8),
            (Part::Tag, 5) => Part::Skipped(next + 4),
            (Part::Tag, 2) => {
                while self.open.pop_if(|(_, end)| *end < next).is_some() {}
                Part::Length(MESSAGE_TYPES.nested(
                    self.open.last().map_or(self.message_type, |&(message_type, _)| message_type),
                    value >> 3,
                ))
            }
            (Part::Length(Some(message_type)), _) if self.open.len() < MAX_DEPTH => {
                self.open.push((message_type, next.saturating_add(value)));
                Part::Tag
            }
            (Part::Length(_), _) => Part::Skipped(next.saturating_add(value)),
            _ => Part::Tag,
        };
        matches!(part, Part::Length(_))
    }
}

#[cfg(test)]
mod tests {
    use matchpoint_client::etcd::request_op::Request;
    use matchpoint_client::etcd::{PutRequest, RequestOp, TxnRequest};
    use prost::Message;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::chunked::put_message_start;

    fn estimator() -> SizeEstimator {
        SizeEstimator::new(MessageType::named("etcdserverpb.TxnRequest"))
    }

    fn framed(message: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        put_message_start(&mut bytes, message.len());
        [&bytes, message].concat()
    }

    fn nested(operations: Vec<RequestOp>) -> Vec<u8> {
        let inner = Request::RequestTxn(TxnRequest { failure: operations, ..Default::default() });
        TxnRequest { success: vec![RequestOp { request: Some(inner) }], ..Default::default() }.encode_to_vec()
    }

    #[test]
    fn items_count_at_any_depth_and_values_that_look_like_them_do_not_however_the_bytes_arrive() {
        let empty = framed(&nested(vec![RequestOp::default(); 1000]));
        let put = Request::RequestPut(PutRequest { value: empty.clone().into(), ..Default::default() });
        let lookalike = framed(&nested(vec![RequestOp { request: Some(put) }]));
        for (bytes, items) in [(empty, 1002), (lookalike, 5)] {
            for size in [1, 7, 10_000] {
                let (mut estimator, twice) = (estimator(), bytes.repeat(2));
                let weight: usize = twice.chunks(size).map(|chunk| estimator.weigh(chunk)).sum();
                assert_eq!((weight, estimator.partial_bytes), (2 * (bytes.len() + items * ITEM_BYTES), 0));
            }
        }
    }

    #[test]
    fn no_garbage_decodes_to_much_more_than_it_weighs() {
        for seed in 0..2000 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut bytes = nested(vec![RequestOp::default(); rng.random_range(300..3000)]);
            for _ in 0..rng.random_range(0..4) {
                let reach = if rng.random() { 12 } else { bytes.len() };
                let index = rng.random_range(0..reach);
                bytes[index] = rng.random();
            }
            let weight = estimator().weigh(&framed(&bytes));
            let used =
                allocation_counter::measure(|| drop(TxnRequest::decode(&bytes[..]))).bytes_max as usize;
            // A vector that doubles holds its old buffer too, for a moment.
            assert!(used <= 3 * weight + 4096, "seed {seed}: {used} bytes for a weight of {weight}");
        }
    }
}
