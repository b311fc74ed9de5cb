//! Holds the source's keys on the local disk, to give them back in the order in which they were written.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use matchpoint_client::etcd::KeyValue;
use matchpoint_client::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_OPERATIONS};
use prost::Message;

/// A batch ends with the revision that brings it to this size.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_KEYS: usize = 4096;

/// Where a key is in the file. Nothing else of a key stays in memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    mod_revision: i64,
    offset: u64,
    bytes: usize,
}

pub fn spool_failure(error: io::Error) -> anyhow::Error {
    let directory = std::env::temp_dir();
    anyhow::anyhow!(
        "cannot keep the keys in {}: {error}; set TMPDIR to a directory with room for them",
        directory.display()
    )
}

pub struct Spool {
    file: BufWriter<File>,
    slots: Vec<Slot>,
    bytes: u64,
}

impl Spool {
    /// The file has no name, so it goes however the command ends.
    pub fn new() -> io::Result<Self> {
        Ok(Self { file: BufWriter::new(tempfile::tempfile()?), slots: Vec::new(), bytes: 0 })
    }

    pub fn push(&mut self, pair: &KeyValue) -> io::Result<()> {
        let encoded = pair.encode_to_vec();
        self.slots.push(Slot { mod_revision: pair.mod_revision, offset: self.bytes, bytes: encoded.len() });
        self.bytes += encoded.len() as u64;
        self.file.write_all(&encoded)
    }

    pub fn into_batches(self) -> io::Result<impl Iterator<Item = io::Result<Vec<KeyValue>>>> {
        let (file, mut slots) = (self.file.into_inner()?, self.slots);
        slots.sort_unstable();
        let mut slots = slots.into_iter().peekable();
        let mut next_batch = move || {
            let (mut batch, mut bytes) = (Vec::<KeyValue>::new(), 0);
            while let Some(slot) = slots.next_if(|slot| match batch.last() {
                Some(last) if last.mod_revision == slot.mod_revision => {
                    bytes < MAX_TRANSACTION_BYTES / 2 && batch.len() < MAX_TRANSACTION_OPERATIONS
                }
                _ => bytes < BATCH_BYTES && batch.len() < BATCH_KEYS,
            }) {
                let mut encoded = vec![0; slot.bytes];
                file.read_exact_at(&mut encoded, slot.offset)?;
                batch.push(KeyValue::decode(bytes::Bytes::from(encoded))?);
                bytes += slot.bytes;
            }
            Ok(Some(batch).filter(|batch| !batch.is_empty()))
        };
        Ok(std::iter::from_fn(move || next_batch().transpose()))
    }
}
