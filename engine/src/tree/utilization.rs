//! How much of each file the tree still needs, and when that expires.
//!
//! The counts are of live bytes. Whatever else a file holds (replaced nodes, rolled-back entries,
//! markers, nodes orphaned by a crash) is obsolete without anyone having to count it.

use std::collections::BTreeMap;

use bytes::BufMut;
use matchpoint_vlsn::{FileNumber, Lsn};

use crate::common::fault::{Fault, Result};
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::Extent;
use crate::tree::Version;

const MAX_BUCKETS: usize = 32;
const COUNTED: &str = "only bytes that were counted live become obsolete";

/// A file's live bytes by the time at which they expire. Bucket `n` ends at `(n + 1) << shift`
/// milliseconds, and the buckets widen when there are too many.
#[derive(Clone, Debug, Default)]
struct Histogram {
    shift: u8,
    buckets: BTreeMap<u64, u64>,
}

impl Histogram {
    fn bucket_of(&self, expires_at_ms: u64) -> u64 {
        (expires_at_ms - 1) >> self.shift
    }

    fn widened(&self, shift: u8) -> Self {
        let mut buckets = BTreeMap::new();
        for (bucket, bytes) in &self.buckets {
            *buckets.entry(bucket >> (shift - self.shift)).or_default() += bytes;
        }
        Self { shift, buckets }
    }

    /// `None` if `part` has bytes that this one lacks.
    fn without(&self, part: &Self) -> Option<Self> {
        let mut rest = self.widened(self.shift.max(part.shift));
        for (bucket, bytes) in part.widened(rest.shift).buckets {
            let left = rest.buckets.remove(&bucket)?.checked_sub(bytes)?;
            rest.buckets.extend((left > 0).then_some((bucket, left)));
        }
        Some(rest)
    }
}

/// Two histograms of the same bytes may have widened differently.
impl PartialEq for Histogram {
    fn eq(&self, other: &Self) -> bool {
        let shift = self.shift.max(other.shift);
        self.widened(shift).buckets == other.widened(shift).buckets
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Live {
    pub record_bytes: u64,
    pub node_bytes: u64,
    expiry: Histogram,
}

impl Live {
    pub fn bytes(&self) -> u64 {
        self.record_bytes + self.node_bytes
    }

    /// `None` if `part` has bytes that this one lacks.
    fn without(&self, part: &Self) -> Option<Self> {
        Some(Self {
            record_bytes: self.record_bytes.checked_sub(part.record_bytes)?,
            node_bytes: self.node_bytes.checked_sub(part.node_bytes)?,
            expiry: self.expiry.without(&part.expiry)?,
        })
    }

    /// How much of it has certainly expired by `time_ms`.
    pub fn expired_bytes(&self, time_ms: u64) -> u64 {
        self.expiry.buckets.range(..time_ms >> self.expiry.shift).map(|(_, bytes)| bytes).sum()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Utilization {
    /// A file with nothing live has no row.
    files: BTreeMap<FileNumber, Live>,
    record_bytes: u64,
    node_bytes: u64,
}

impl Utilization {
    pub fn add_node(&mut self, extent: Extent) {
        self.change(extent, |live, bytes| live.node_bytes += bytes);
    }

    pub fn remove_node(&mut self, extent: Extent) {
        self.change(extent, |live, bytes| {
            live.node_bytes = live.node_bytes.checked_sub(bytes).expect(COUNTED)
        });
    }

    pub fn add_record(&mut self, version: &Version) {
        self.change(version.record, |Live { record_bytes, expiry, .. }, bytes| {
            *record_bytes += bytes;
            if version.meta.expires_at_ms != 0 {
                *expiry.buckets.entry(expiry.bucket_of(version.meta.expires_at_ms)).or_default() += bytes;
                while expiry.buckets.len() > MAX_BUCKETS {
                    *expiry = expiry.widened(expiry.shift + 1);
                }
            }
        });
    }

    pub fn remove_record(&mut self, version: &Version) {
        self.change(version.record, |Live { record_bytes, expiry, .. }, bytes| {
            *record_bytes = record_bytes.checked_sub(bytes).expect(COUNTED);
            if version.meta.expires_at_ms != 0 {
                let bucket = expiry.bucket_of(version.meta.expires_at_ms);
                let left =
                    expiry.buckets.remove(&bucket).and_then(|all| all.checked_sub(bytes)).expect(COUNTED);
                expiry.buckets.extend((left > 0).then_some((bucket, left)));
            }
        });
    }

    /// Stops counting what `counted`, an earlier copy of these counts, had in excess of `recounted`.
    pub(super) fn remove_excess(&mut self, counted: &Self, recounted: &Self) -> Result<()> {
        let nothing = Live::default();
        for (&file, live) in &counted.files {
            let too_low = || Fault::Integrity(format!("file {file} holds more than it is counted as"));
            let excess = live.without(recounted.of(file).unwrap_or(&nothing)).ok_or_else(too_low)?;
            if excess.bytes() > 0 {
                let rest = self.of(file).and_then(|live| live.without(&excess)).ok_or_else(too_low)?;
                self.change(Extent { lsn: Lsn::new(file, 0), bytes: 0 }, |live, _| *live = rest);
            }
        }
        Ok(())
    }

    fn change(&mut self, extent: Extent, change: impl FnOnce(&mut Live, u64)) {
        let live = self.files.entry(extent.lsn.file()).or_default();
        let before = (live.record_bytes, live.node_bytes);
        change(live, extent.bytes.into());
        self.record_bytes = self.record_bytes + live.record_bytes - before.0;
        self.node_bytes = self.node_bytes + live.node_bytes - before.1;
        if live.bytes() == 0 {
            self.files.remove(&extent.lsn.file());
        }
    }

    pub fn of(&self, file: FileNumber) -> Option<&Live> {
        self.files.get(&file)
    }

    pub fn files(&self) -> impl Iterator<Item = FileNumber> {
        self.files.keys().copied()
    }

    pub fn total_bytes(&self) -> u64 {
        self.record_bytes + self.node_bytes
    }

    pub fn node_bytes(&self) -> u64 {
        self.node_bytes
    }

    /// Describes the first file for which `recounted` has other counts.
    pub fn difference(&self, recounted: &Self) -> Option<String> {
        let file = self.files().chain(recounted.files()).find(|&file| self.of(file) != recounted.of(file))?;
        Some(format!("file {file} is counted as {:?}, but holds {:?}", self.of(file), recounted.of(file)))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(self.files.iter(), |out, (file, live)| {
            [file.0.into(), live.record_bytes, live.node_bytes]
                .into_iter()
                .for_each(|field| out.put_varint(field));
        });
        let expiring: Vec<_> =
            self.files.iter().filter(|(_, live)| !live.expiry.buckets.is_empty()).collect();
        out.put_list(expiring.into_iter(), |out, (file, Live { expiry, .. })| {
            out.put_varint(file.0.into());
            out.put_u8(expiry.shift);
            out.put_list(expiry.buckets.iter(), |out, (&bucket, &bytes)| {
                out.put_varint(bucket);
                out.put_varint(bytes);
            });
        });
    }

    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let rows = input.list(|input| {
            let file = input.varint()?;
            let record_bytes = input.varint()?;
            let node_bytes = input.varint()?;
            Ok((FileNumber(file), Live { record_bytes, node_bytes, expiry: Histogram::default() }))
        })?;
        let mut counts = rows.iter().flat_map(|(_, live)| [live.record_bytes, live.node_bytes]);
        counts
            .try_fold(0u64, u64::checked_add)
            .ok_or(Malformed("the files hold more than can be counted"))?;
        let record_bytes = rows.iter().map(|(_, live)| live.record_bytes).sum();
        let node_bytes = rows.iter().map(|(_, live)| live.node_bytes).sum();
        let mut files: BTreeMap<_, _> = rows.into_iter().collect();
        input.added(|input| {
            input.list(|input| {
                let file = FileNumber(input.varint()?);
                let shift = input.u8()?;
                let buckets =
                    input.list(|input| Ok((input.varint()?, input.varint()?)))?.into_iter().collect();
                let live = files.get_mut(&file).filter(|_| shift < 64);
                live.ok_or(Malformed("an expiry histogram fits no file"))?.expiry =
                    Histogram { shift, buckets };
                Ok(())
            })
        })?;
        Ok(Self { files, record_bytes, node_bytes })
    }
}
