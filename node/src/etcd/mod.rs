//! The meaning of etcd's key-value and lease requests, and the evaluation that native writes share with
//! them. Synchronous, and the same for reads and writes.

mod adopt;
pub(crate) mod check;
mod evaluate;
mod lease;
mod plan;
mod range;
mod round;
mod selection;
#[cfg(test)]
pub(crate) mod tests;

use matchpoint_client::etcd::request_op::Request;
use matchpoint_engine::{Fault, Span};

pub(crate) use self::adopt::check_adoption;
pub(crate) use self::check::{check, check_keys, check_size};
pub(crate) use self::evaluate::Evaluation;
pub(crate) use self::plan::{Framing, Plan, Unplanned};
pub(crate) use self::range::key_value;
use crate::error::Error;

/// Why an evaluation ended early.
#[derive(Debug)]
pub(crate) enum Abort {
    Refused(Error),
    Fault(Fault),
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Fault> for Abort {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// What a request needs, whichever way its comparisons go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// This node's own copy will do.
    LocalRead,
    LinearizableRead,
    Write,
}

pub(crate) fn need(request: &Request) -> Need {
    match request {
        Request::RequestRange(range) if range.serializable => Need::LocalRead,
        Request::RequestRange(_) => Need::LinearizableRead,
        Request::RequestPut(_) | Request::RequestDeleteRange(_) => Need::Write,
        Request::RequestTxn(txn) => {
            let operations = txn.success.iter().chain(&txn.failure).flat_map(|op| &op.request);
            // With nothing but comparisons, nothing says that a stale answer will do.
            operations.map(need).max().unwrap_or(Need::LinearizableRead)
        }
    }
}

/// The bounds of a scan over the keys that `key` and `range_end` select. The end is excluded.
pub(crate) fn scan_bounds(key: &[u8], range_end: &[u8]) -> (Vec<u8>, Option<Vec<u8>>) {
    match Keys::new(key, range_end) {
        Keys::One(key) => (key.into(), Some([key, &[0]].concat())),
        Keys::Range { start, end } => (start.into(), end.map(Vec::from)),
    }
}

/// The keys that a request's `key` and `range_end` select.
#[derive(Clone, Copy)]
pub(crate) enum Keys<'a> {
    One(&'a [u8]),
    Range { start: &'a [u8], end: Option<&'a [u8]> },
}

impl<'a> From<&'a Span> for Keys<'a> {
    fn from(span: &'a Span) -> Self {
        let (start, end) = (&span.start[..], span.end.as_deref());
        if span.is_one_key() {
            Self::One(start)
        } else {
            Self::Range { start, end: end.map(|end| end.max(start)) }
        }
    }
}

impl<'a> Keys<'a> {
    pub fn new(key: &'a [u8], range_end: &'a [u8]) -> Self {
        match range_end {
            [] => Self::One(key),
            [0] => Self::Range { start: key, end: None },
            end => Self::Range { start: key, end: Some(end.max(key)) },
        }
    }
}
