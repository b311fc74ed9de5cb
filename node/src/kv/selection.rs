//! The pairs that one range of a streamed response returns, found again as they are needed.
//!
//! In key order, that is a scan which resumes. Any other order is made in *rounds*: a round scans the
//! range, and keeps as many of the pairs that follow the last round's as its room allows. So a sort
//! that is too large for its room takes longer, and no more memory.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_client::etcd::range_request::SortTarget;
use matchpoint_client::etcd::{KeyValue, RangeRequest};
use matchpoint_engine::{DatabaseId, Fault, Version, View};

use super::range::{in_scan_order, key_value, order, passes_filters};
use super::scan_bounds;

/// The pair has its value only if the range is sorted by value.
type Held = (KeyValue, Version);

/// The memory that a pair takes in a round. A value keeps its whole record alive, key included, and
/// the constant covers the allocator's share.
pub(super) fn held_bytes(request: &RangeRequest, key: &[u8], version: Version) -> usize {
    let record_bytes = match request.sort_target() {
        SortTarget::Value => key.len() + version.value_bytes(DatabaseId::DEFAULT, key) + 96,
        _ => 0,
    };
    size_of::<Held>() + key.len() + 32 + record_bytes
}

#[derive(Clone)]
pub(super) struct Selection {
    pub request: RangeRequest,
    revision: u64,
    /// How many pairs are still to be visited. The range has at least that many.
    left: usize,
    /// The pair that was last visited in key order, or that ended the last round.
    last: Option<KeyValue>,
    round: VecDeque<Held>,
    room_bytes: usize,
}

impl Selection {
    pub fn new(request: RangeRequest, revision: u64, pairs: usize, room_bytes: usize) -> Self {
        Self { request, revision, left: pairs, last: None, round: VecDeque::new(), room_bytes }
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// Visits the next pairs in order, until `visit` breaks or none is left.
    pub fn resume<E: From<Fault>>(
        &mut self,
        view: &View,
        mut visit: impl FnMut(&[u8], Version) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        if in_scan_order(&self.request) {
            return self.resume_scan(view, visit);
        }
        while self.left > 0 {
            if self.round.is_empty() {
                self.sort_round(view)?;
            }
            let (pair, version) = self.round.pop_front().ok_or_else(fewer_keys)?;
            self.left -= 1;
            if visit(&pair.key, version)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn resume_scan<E: From<Fault>>(
        &mut self,
        view: &View,
        mut visit: impl FnMut(&[u8], Version) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let (start, end) = scan_bounds(&self.request.key, &self.request.range_end);
        let start = self.last.take().map_or(start, |last| [&last.key[..], &[0]].concat());
        let mut scan = view.scan(DatabaseId::DEFAULT, &start, end.as_deref(), self.revision)?;
        while self.left > 0 {
            let (key, version) = scan.next_key()?.ok_or_else(fewer_keys)?;
            if passes_filters(&self.request, version.meta) {
                self.left -= 1;
                if visit(key, version)?.is_break() {
                    self.last = Some(key_value(key, version.meta, Bytes::new()));
                    break;
                }
            }
        }
        Ok(())
    }

    fn sort_round(&mut self, view: &View) -> Result<(), Fault> {
        let request = &self.request;
        let weigh = |(pair, version): &Held| held_bytes(request, &pair.key, *version);
        let sort = |kept: &mut Vec<Held>| kept.sort_unstable_by(|(a, _), (b, _)| order(request, a, b));
        let (mut kept, mut kept_bytes) = (Vec::from(std::mem::take(&mut self.round)), 0);
        // Once pairs have been dropped, one that sorts after all the kept ones could leave a gap.
        let mut ceiling: Option<KeyValue> = None;

        let (start, end) = scan_bounds(&request.key, &request.range_end);
        let mut scan = view.scan(DatabaseId::DEFAULT, &start, end.as_deref(), self.revision)?;
        while let Some((key, version)) = scan.next_key()? {
            if !passes_filters(request, version.meta) {
                continue;
            }
            let by_value = request.sort_target() == SortTarget::Value;
            let pair =
                key_value(key, version.meta, if by_value { view.value(&version)? } else { Bytes::new() });
            if self.last.as_ref().is_some_and(|last| order(request, &pair, last).is_le())
                || ceiling.as_ref().is_some_and(|ceiling| order(request, &pair, ceiling).is_gt())
            {
                continue;
            }
            kept_bytes += held_bytes(request, key, version);
            kept.push((pair, version));
            if kept_bytes > self.room_bytes || kept.len() > 2 * self.left {
                sort(&mut kept);
                // Freeing a quarter of the room keeps the sorts few, and keeping a pair ensures progress.
                while kept.len() > self.left || (kept.len() > 1 && kept_bytes > self.room_bytes / 4 * 3) {
                    kept_bytes -= kept.pop().as_ref().map_or(0, weigh);
                }
                ceiling = kept.last().map(|(pair, _)| pair.clone());
            }
        }
        sort(&mut kept);
        self.last = kept.last().map(|(pair, _)| pair.clone());
        self.round = kept.into();
        Ok(())
    }
}

fn fewer_keys() -> Fault {
    Fault::Integrity("a range has fewer keys than the same view had before".into())
}
