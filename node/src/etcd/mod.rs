//! What etcd's key-value requests mean. Everything here is synchronous.
//!
//! The same code serves the sequencer, where an [`Evaluation`](crate::eval::Evaluation) has pending writes,
//! and reads on any node, where it has none.
//!
//! | Module | Job |
//! |---|---|
//! | [`check`](mod@check) | Refuses a malformed request, without looking at the store |
//! | [`evaluate`] | Turns a request into its response and its effects |
//! | [`range`] | Filters, sorts and limits a range whose response is built whole |
//! | [`plan`], [`selection`], [`sort`] | Produce a large response piece by piece, in bounded memory |
//! | [`adopt`](mod@adopt) | Imports keys and leases from etcd, with their revisions |
//! | [`replay`](mod@replay) | Repeats the changes that etcd has had since |

mod adopt;
mod check;
mod evaluate;
mod plan;
mod range;
mod replay;
mod selection;
mod sort;
#[cfg(test)]
pub(crate) mod tests;

use matchpoint_client::etcd::request_op::Request;
use matchpoint_engine::Span;

pub(crate) use self::adopt::{adopt, check_adoption};
pub(crate) use self::check::{check, check_configured_limits};
pub(crate) use self::evaluate::run;
pub(crate) use self::plan::{Framing, Plan, Unplanned};
pub(crate) use self::range::key_value;
pub(crate) use self::replay::{check_replay, replay};
use crate::eval::Keys;

/// What a request needs, whichever way its comparisons go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ExecutionPath {
    /// This node's own copy will do.
    LocalRead,
    LinearizableRead,
    Write,
}

pub(crate) fn need(request: &Request) -> ExecutionPath {
    match request {
        Request::RequestRange(range) if range.serializable => ExecutionPath::LocalRead,
        Request::RequestRange(_) => ExecutionPath::LinearizableRead,
        Request::RequestPut(_) | Request::RequestDeleteRange(_) => ExecutionPath::Write,
        Request::RequestTxn(txn) => {
            let operations = txn.success.iter().chain(&txn.failure).flat_map(|op| &op.request);
            // With nothing but comparisons, nothing says that a stale answer will do.
            operations.map(need).max().unwrap_or(ExecutionPath::LinearizableRead)
        }
    }
}

/// The bounds of a scan over the keys that `key` and `range_end` select. The end is excluded.
fn scan_bounds(key: &[u8], range_end: &[u8]) -> (Vec<u8>, Option<Vec<u8>>) {
    match Keys::new(key, range_end) {
        Keys::One(key) => (key.into(), Some([key, &[0]].concat())),
        Keys::Range { start, end } => (start.into(), end.map(Vec::from)),
    }
}

/// The keys that a request's `key` and `range_end` select.
pub(crate) fn span_of(key: &[u8], range_end: &[u8]) -> Span {
    let (start, end) = scan_bounds(key, range_end);
    Span { start: start.into(), end: end.map(Into::into) }
}
