//! The pairs that one range of a streamed response returns. They are not kept, but found again chunk by
//! chunk.

use std::ops::ControlFlow;
use std::sync::Arc;

use matchpoint_client::etcd::RangeRequest;
use matchpoint_engine::{DatabaseId, Fault, Version, View};

use super::range::{in_scan_order, passes_filters};
use super::scan_bounds;
use super::sort::BoundedSort;

#[derive(Clone)]
pub(super) struct Selection {
    pub request: RangeRequest,
    revision: u64,
    /// How many pairs are still to be visited. The range has at least that many.
    left: usize,
    /// Where a range in key order goes on, once it has begun.
    next_start: Option<Vec<u8>>,
    /// For any other order.
    sort: BoundedSort,
}

impl Selection {
    pub fn new(request: RangeRequest, revision: u64, pairs: usize, memory_bytes: usize) -> Self {
        Self { request, revision, left: pairs, next_start: None, sort: BoundedSort::new(memory_bytes) }
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// Visits the next pairs in order, until `visit` breaks or none is left.
    pub fn resume<E: From<Fault>>(
        &mut self,
        view: &Arc<View>,
        mut visit: impl FnMut(&[u8], Version) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        if in_scan_order(&self.request) {
            return self.resume_scan(view, visit);
        }
        while self.left > 0 {
            let next = self.sort.next_key(view, &self.request, self.revision, self.left)?;
            let (key, version) = next.ok_or_else(fewer_keys)?;
            self.left -= 1;
            if visit(key, version)?.is_break() {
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
        let start = self.next_start.take().unwrap_or(start);
        let mut scan = view.scan(DatabaseId::DEFAULT, &start, end.as_deref(), self.revision)?;
        while self.left > 0 {
            let (key, version) = scan.next_key()?.ok_or_else(fewer_keys)?;
            if passes_filters(&self.request, version.meta) {
                self.left -= 1;
                if visit(key, version)?.is_break() {
                    self.next_start = Some([key, &[0]].concat());
                    break;
                }
            }
        }
        Ok(())
    }
}

fn fewer_keys() -> Fault {
    Fault::Integrity("a range has fewer keys than the same view had before".into())
}
