//! The keys that one request selects, and the limits on them.

use matchpoint_client::limits::MAX_KEY_BYTES;
use matchpoint_engine::Span;

use super::check_size;
use crate::error::{Error, Kind};

/// A borrowed [`Span`] that tells one key, which is looked up, from a range, which is scanned.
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
    /// Reads etcd's convention: an empty `range_end` selects one key, and a zero byte all keys from `key` on.
    pub fn new(key: &'a [u8], range_end: &'a [u8]) -> Self {
        match range_end {
            [] => Self::One(key),
            [0] => Self::Range { start: key, end: None },
            end => Self::Range { start: key, end: Some(end.max(key)) },
        }
    }
}

/// `range_end` is empty for a single key.
pub(crate) fn check_keys(key: &[u8], range_end: &[u8]) -> Result<(), Error> {
    if key.is_empty() {
        return Err(Kind::EmptyKey.because("the key is empty"));
    }
    if range_end.is_empty() {
        return check_size("the key", key.len(), MAX_KEY_BYTES);
    }
    // A range starts or ends just after a key when a zero byte is added to that key.
    check_size("a bound of the range", key.len().max(range_end.len()), MAX_KEY_BYTES + 1)
}
