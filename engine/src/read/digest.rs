//! A hash of content, by which two nodes compare a stretch of keys.

use crate::common::fault::Result;
use crate::format::batch::Record;
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::read::view::View;

/// Each key counts for this much more than its bytes.
const KEY_COST_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    pub keys: u64,
    pub checksum: u32,
    /// The first key that it does not cover, if there is one.
    pub next: Option<Vec<u8>>,
}

impl View {
    /// Hashes about `max_bytes` of the keys that `revision` sees from `start` on, with their values and
    /// metadata. It leaves out what has lapsed by `time_ms`, so the horizon makes no difference.
    ///
    /// As in a scrub, a damaged record does not stop the engine. A damaged node of the tree does.
    pub fn digest(&self, at: (u64, u64), start: &[u8], max_bytes: usize) -> Result<Digest> {
        self.digest_of(DatabaseId::DEFAULT, at, start, max_bytes)
    }

    /// As [`digest`](Self::digest), of any database.
    pub fn digest_of(
        &self,
        database: DatabaseId,
        (revision, time_ms): (u64, u64),
        start: &[u8],
        max_bytes: usize,
    ) -> Result<Digest> {
        // Nodes drop a retired database's slots at different times.
        if self.retired_by(revision)?.contains_key(&database) {
            return Ok(Digest { keys: 0, checksum: 0, next: None });
        }
        let mut scan = self.scan(database, start, None, revision)?;
        let mut hasher = crc32fast::Hasher::new();
        let mut keys = 0;
        let mut bytes = 0;
        while let Some((key, version)) = scan.next_key()? {
            if version.meta.has_lapsed(database, time_ms) {
                continue;
            } else if bytes >= max_bytes {
                return Ok(Digest { keys, checksum: hasher.finalize(), next: Some(key.to_vec()) });
            }
            // A record's own checksum covers its key, metadata and value.
            let log = &self.store.log;
            let record = self.store.log.read(version.record)?;
            Decoder::whole(&record, Record::decode)
                .map_err(|what| log.files().damage(version.record.lsn, what))?;
            hasher.update(&record[..size_of::<u32>()]);
            keys += 1;
            bytes = bytes + record.len() + KEY_COST_BYTES;
        }
        Ok(Digest { keys, checksum: hasher.finalize(), next: None })
    }
}
