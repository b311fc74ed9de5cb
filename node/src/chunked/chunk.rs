//! A stretch of a response, and the little of protobuf and gRPC that it takes to write one in parts.

use std::sync::Arc;

use bytes::BufMut;
use matchpoint_engine::{DatabaseId, Fault, ValueReader, Version, View};
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len};

/// The size of a field that holds a message or bytes.
pub(crate) fn field_bytes(number: u32, content_bytes: usize) -> usize {
    key_len(number) + encoded_len_varint(content_bytes as u64) + content_bytes
}

/// Writes all of such a field but its content.
pub(crate) fn put_field_start(out: &mut Vec<u8>, number: u32, content_bytes: usize) {
    encode_key(number, WireType::LengthDelimited, out);
    encode_varint(content_bytes as u64, out);
}

/// Writes the five bytes that gRPC puts before an uncompressed message.
pub(crate) fn put_message_start(mut out: impl BufMut, message_bytes: usize) {
    out.put_u8(0);
    out.put_u32(u32::try_from(message_bytes).expect("the limit on a response is below 4 GiB"));
}

/// A value that is still in the log.
pub(crate) enum Tail {
    Large(ValueReader),
    /// It has met this damage, so it is read once that has been repaired.
    Damaged(StoredValue, Fault),
}

pub(crate) struct StoredValue {
    view: Arc<View>,
    database: DatabaseId,
    key: Vec<u8>,
    version: Version,
}

impl StoredValue {
    /// Waits for the disk.
    pub fn open(&self, piece_bytes: usize) -> Result<ValueReader, Fault> {
        ValueReader::new(self.view.clone(), self.database, &self.key, self.version, piece_bytes)
    }
}

/// Encoded bytes, perhaps followed by one value that is still in the log. The bytes exceed the target by at
/// most one key and one value of the target's size.
pub(crate) struct Chunk {
    pub bytes: Vec<u8>,
    pub tail: Option<Tail>,
    view: Arc<View>,
    target_bytes: usize,
}

impl Chunk {
    pub fn new(view: Arc<View>, target_bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(target_bytes), tail: None, view, target_bytes }
    }

    /// Nothing may be added to a full chunk.
    pub fn is_full(&self) -> bool {
        // The slack lets most chunks end without growing their buffer.
        self.tail.is_some() || self.bytes.len() >= self.target_bytes - self.target_bytes / 8
    }

    /// Waits for the disk. The caller has written the length that [`Version::value_bytes`] gives.
    pub fn put_value(&mut self, database: DatabaseId, key: &[u8], version: Version) -> Result<(), Fault> {
        assert!(self.tail.is_none(), "a value that is still in the log ends its chunk");
        match self.read_value(database, key, version) {
            Err(damage @ Fault::Damage { .. }) => {
                let value = StoredValue { view: self.view.clone(), database, key: key.into(), version };
                self.tail = Some(Tail::Damaged(value, damage));
                Ok(())
            }
            result => result,
        }
    }

    fn read_value(&mut self, database: DatabaseId, key: &[u8], version: Version) -> Result<(), Fault> {
        let promised = version.value_bytes(database, key);
        let found = if promised > self.target_bytes {
            let pieces = ValueReader::new(self.view.clone(), database, key, version, self.target_bytes)?;
            let bytes = pieces.remaining_bytes();
            self.tail = Some(Tail::Large(pieces));
            bytes
        } else {
            let value = self.view.value(&version)?;
            self.bytes.extend_from_slice(&value);
            value.len()
        };
        // Another length would garble all that follows.
        if found != promised {
            let revision = version.meta.revision;
            return Err(Fault::Integrity(format!(
                "a value of revision {revision} has {found} bytes, but its slot implies {promised}"
            )));
        }
        Ok(())
    }

    /// The tail included.
    pub fn total_bytes(&self) -> usize {
        let tail_bytes = match &self.tail {
            None => 0,
            Some(Tail::Large(pieces)) => pieces.remaining_bytes(),
            Some(Tail::Damaged(value, _)) => value.version.value_bytes(value.database, &value.key),
        };
        self.bytes.len() + tail_bytes
    }
}
