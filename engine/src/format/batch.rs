//! The payload of an entry: the effects of many transactions, as separately checksummed records.

use bytes::{BufMut, Bytes};

use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::format::database_id::DatabaseId;

/// What is known of one version of a key, apart from its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    /// The revision that wrote this version.
    pub revision: u64,
    /// The revision that created the key, after its last deletion.
    pub create_revision: u64,
    /// How many times the key has been written since then, this time included.
    pub writes: u64,
    /// The lease that owns the key, or 0.
    pub lease: i64,
    /// The group time at which the version expires, or 0.
    pub expires_at_ms: u64,
}

impl Meta {
    pub fn is_expired_at(&self, time_ms: u64) -> bool {
        (1..=time_ms).contains(&self.expires_at_ms)
    }

    /// A record in one of the store's own tables needs no [`Record::Expire`] to delete it. It *lapses*:
    /// readers stop seeing it once the horizon's time, `time_ms`, has reached its expiry time.
    pub(crate) fn has_lapsed(&self, database: DatabaseId, time_ms: u64) -> bool {
        database.is_table() && self.is_expired_at(time_ms)
    }

    /// Writes all but the revision, which its container holds.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for field in [self.create_revision, self.writes, self.lease as u64, self.expires_at_ms] {
            out.put_varint(field);
        }
    }

    pub(crate) fn decode(revision: u64, input: &mut Decoder) -> Decoded<Self> {
        Ok(Self {
            revision,
            create_revision: input.varint()?,
            writes: input.varint()?,
            lease: input.varint::<u64>()? as i64,
            expires_at_ms: input.varint()?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub id: i64,
    pub ttl_s: u64,
    /// The group time from which the master may revoke it.
    pub deadline_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Put {
        database: DatabaseId,
        key: &'a [u8],
        value: &'a [u8],
        meta: Meta,
    },
    Delete {
        database: DatabaseId,
        key: &'a [u8],
        revision: u64,
    },
    /// Deletes every key from `start` up to `end` (excluded), or to the last key.
    DeleteRange {
        database: DatabaseId,
        start: &'a [u8],
        end: Option<&'a [u8]>,
        revision: u64,
    },
    /// Moves the oldest revision that can be read. What had expired by `time_ms`, a group time no
    /// later than that revision's, is gone from the store's own tables.
    Horizon {
        revision: u64,
        time_ms: u64,
    },
    /// Tells the replica that forwarded the call with this ticket that the call had effects.
    Receipt {
        ticket: u64,
    },
    /// Grants a lease, or renews it.
    Lease(Lease),
    /// Ends a lease, and deletes its keys at `revision`, which is absent if it has none.
    Revoke {
        lease: i64,
        revision: Option<u64>,
    },
    /// Moves the store to a revision that changes no key.
    Revision {
        revision: u64,
    },
    /// Deletes every record of a database that expires by `time_ms`.
    Expire {
        time_ms: u64,
        revision: u64,
    },
    /// Gives up a database's id, with all its records.
    Retire {
        database: DatabaseId,
        revision: u64,
    },
}

/// The checksum and the length.
const PREFIX_BYTES: usize = 8;

impl<'a> Record<'a> {
    /// The revision that the record is part of, if any.
    pub fn revision(&self) -> Option<u64> {
        match *self {
            Self::Put { meta, .. } => Some(meta.revision),
            Self::Delete { revision, .. }
            | Self::DeleteRange { revision, .. }
            | Self::Expire { revision, .. }
            | Self::Retire { revision, .. }
            | Self::Revision { revision } => Some(revision),
            Self::Revoke { revision, .. } => revision,
            Self::Horizon { .. } | Self::Receipt { .. } | Self::Lease(_) => None,
        }
    }

    /// How much of a put's encoding is not its value.
    pub(crate) fn bytes_before_value(database: DatabaseId, key: &[u8], meta: Meta) -> usize {
        let Meta { revision, create_revision, writes, lease, expires_at_ms } = meta;
        let varints = [
            database.0.into(),
            revision,
            key.len() as u64,
            create_revision,
            writes,
            lease as u64,
            expires_at_ms,
        ];
        let varint_bytes = varints.iter().map(|number| (number | 1).ilog2() as usize / 7 + 1).sum::<usize>();
        PREFIX_BYTES + size_of::<u8>() + varint_bytes + key.len()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_bytes(0, PREFIX_BYTES);
        let mut put_subject = |kind: u8, database: DatabaseId, revision: u64, key: &[u8]| {
            out.put_u8(kind);
            out.put_varint(database.0.into());
            out.put_varint(revision);
            out.put_counted(key);
        };
        match *self {
            Self::Put { database, key, value, meta } => {
                put_subject(1, database, meta.revision, key);
                meta.encode(out);
                out.put_slice(value);
            }
            Self::Delete { database, key, revision } => put_subject(2, database, revision, key),
            Self::DeleteRange { database, start, end, revision } => {
                put_subject(3, database, revision, start);
                out.put_option(end, Encode::put_counted);
            }
            Self::Horizon { revision, time_ms } => {
                out.put_u8(4);
                out.put_varint(revision);
                out.put_varint(time_ms);
            }
            Self::Receipt { ticket } => {
                out.put_u8(5);
                out.put_u64_le(ticket);
            }
            Self::Lease(Lease { id, ttl_s, deadline_ms }) => {
                out.put_u8(6);
                out.put_i64_le(id);
                out.put_varint(ttl_s);
                out.put_varint(deadline_ms);
            }
            Self::Revoke { lease, revision } => {
                out.put_u8(7);
                out.put_i64_le(lease);
                out.put_option(revision, Encode::put_varint);
            }
            Self::Revision { revision } => {
                out.put_u8(8);
                out.put_varint(revision);
            }
            Self::Expire { time_ms, revision } => {
                out.put_u8(9);
                out.put_varint(time_ms);
                out.put_varint(revision);
            }
            Self::Retire { database, revision } => {
                out.put_u8(10);
                out.put_varint(database.0.into());
                out.put_varint(revision);
            }
        }
        let length = u32::try_from(out.len() - start - PREFIX_BYTES).expect("a record is below 4 GiB");
        out[start + 4..][..4].copy_from_slice(&length.to_le_bytes());
        let checksum = crc32fast::hash(&out[start + 4..]);
        out[start..][..4].copy_from_slice(&checksum.to_le_bytes());
    }

    pub(crate) fn decode(input: &mut Decoder<'a>) -> Decoded<Self> {
        let checksum = input.u32()?;
        let length = input.clone().u32()? as usize;
        let checked = input.take(4 + length)?;
        if crc32fast::hash(checked) != checksum {
            return Err(Malformed("a record's checksum does not match"));
        }
        Self::decode_fields(&checked[4..])
    }

    /// For a record inside an entry whose frame has been verified.
    pub(crate) fn decode_unchecked(input: &mut Decoder<'a>) -> Decoded<Self> {
        let _checksum = input.u32()?;
        let length = input.u32()?;
        Self::decode_fields(input.take(length as usize)?)
    }

    fn decode_fields(fields: &'a [u8]) -> Decoded<Self> {
        Decoder::whole(fields, |input| match input.u8()? {
            kind @ 1..=3 => {
                let database = DatabaseId(input.varint()?);
                let revision = input.varint()?;
                let key = input.counted()?;
                Ok(match kind {
                    1 => {
                        Self::Put { database, key, meta: Meta::decode(revision, input)?, value: input.rest() }
                    }
                    2 => Self::Delete { database, key, revision },
                    _ => Self::DeleteRange {
                        database,
                        start: key,
                        end: input.option(Decoder::counted)?,
                        revision,
                    },
                })
            }
            4 => Ok(Self::Horizon { revision: input.varint()?, time_ms: input.added(Decoder::varint)? }),
            5 => Ok(Self::Receipt { ticket: input.u64()? }),
            6 => Ok(Self::Lease(Lease {
                id: input.u64()? as i64,
                ttl_s: input.varint()?,
                deadline_ms: input.varint()?,
            })),
            7 => Ok(Self::Revoke { lease: input.u64()? as i64, revision: input.option(Decoder::varint)? }),
            8 => Ok(Self::Revision { revision: input.varint()? }),
            9 => Ok(Self::Expire { time_ms: input.varint()?, revision: input.varint()? }),
            10 => Ok(Self::Retire { database: DatabaseId(input.varint()?), revision: input.varint()? }),
            _ => Err(Malformed("a record's kind is unknown")),
        })
    }
}

pub struct BatchBuilder {
    bytes: Vec<u8>,
    header_bytes: usize,
    number: u64,
    time_ms: u64,
}

impl BatchBuilder {
    /// Batches are numbered from 1 without gaps. `time_ms` is the group time.
    pub fn new(number: u64, time_ms: u64) -> Self {
        let mut bytes = Vec::with_capacity(1024);
        bytes.put_varint(number);
        bytes.put_varint(time_ms);
        Self { header_bytes: bytes.len(), bytes, number, time_ms }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    pub fn push(&mut self, record: Record) {
        record.encode(&mut self.bytes);
    }

    /// The size of the records so far.
    pub fn record_bytes(&self) -> usize {
        self.bytes.len() - self.header_bytes
    }

    /// Takes back what was pushed since [`record_bytes`](Self::record_bytes) gave `record_bytes`.
    pub fn rewind(&mut self, record_bytes: usize) {
        self.bytes.truncate(self.header_bytes + record_bytes);
    }

    pub fn finish(self) -> Bytes {
        self.bytes.into()
    }
}

/// A decoded batch whose checksums all match.
pub struct Batch<'a> {
    pub number: u64,
    pub time_ms: u64,
    /// Each record with the bytes that it takes in the payload.
    pub records: Vec<(Record<'a>, std::ops::Range<usize>)>,
}

impl<'a> Batch<'a> {
    pub fn decode(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Decoder::new(payload);
        let mut batch = Self { number: input.varint()?, time_ms: input.varint()?, records: Vec::new() };
        while input.remaining() > 0 {
            let start = payload.len() - input.remaining();
            let record = Record::decode(&mut input)?;
            batch.records.push((record, start..payload.len() - input.remaining()));
        }
        Ok(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const META: Meta = Meta { revision: 9, create_revision: 3, writes: 2, lease: -7, expires_at_ms: 60_000 };
    const RECORDS: [Record; 12] = [
        Record::Put { database: DatabaseId(300), key: b"k", value: b"v", meta: META },
        Record::Delete { database: DatabaseId::DEFAULT, key: b"k", revision: 10 },
        Record::DeleteRange { database: DatabaseId(1), start: b"a", end: Some(b"b"), revision: 11 },
        Record::DeleteRange { database: DatabaseId(1), start: b"", end: None, revision: 12 },
        Record::Horizon { revision: 5, time_ms: 77 },
        Record::Receipt { ticket: u64::MAX },
        Record::Lease(Lease { id: -7, ttl_s: 60, deadline_ms: 61_000 }),
        Record::Revoke { lease: -7, revision: Some(13) },
        Record::Revoke { lease: 8, revision: None },
        Record::Revision { revision: 1 << 40 },
        Record::Expire { time_ms: 300, revision: 1 << 41 },
        Record::Retire { database: DatabaseId(300), revision: 1 << 42 },
    ];

    fn payload() -> Bytes {
        let mut builder = BatchBuilder::new(4, 99);
        RECORDS.into_iter().for_each(|record| builder.push(record));
        builder.finish()
    }

    #[test]
    fn every_record_round_trips_and_reads_alone() {
        let payload = payload();
        let batch = Batch::decode(&payload).unwrap();
        assert_eq!((batch.number, batch.time_ms, batch.records.len()), (4, 99, RECORDS.len()));
        for ((record, range), expected) in batch.records.into_iter().zip(RECORDS) {
            assert_eq!(record, expected);
            assert_eq!(Decoder::whole(&payload[range], Record::decode), Ok(expected));
        }
    }

    #[test]
    fn a_values_length_follows_from_its_records() {
        for number in [0, 127, 128, 1 << 14, u64::MAX] {
            let (database, key) = (DatabaseId(number as u32), vec![7; number as usize % 1000]);
            let (meta, mut bytes) = (Meta { revision: number, writes: number, ..META }, Vec::new());
            Record::Put { database, key: &key, value: b"four", meta }.encode(&mut bytes);
            assert_eq!(bytes.len() - Record::bytes_before_value(database, &key, meta), 4);
        }
    }

    #[test]
    fn a_flipped_bit_in_any_record_is_noticed() {
        let payload = payload();
        for bit in 2 * 8..payload.len() * 8 {
            let mut damaged = payload.to_vec();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(Batch::decode(&damaged).is_err(), "bit {bit}");
        }
    }
}
