//! Ranges of keys.

use std::ops::{Range, RangeFrom, RangeFull, RangeInclusive, RangeTo};

use bytes::Bytes;

use crate::protocol::{prefix_range, v1};

/// Consecutive keys, in the order of their bytes. Rust's ranges convert to it: `"a".."m"`, `"a"..`, `..`.
///
/// ```no_run
/// # use matchpoint_client::{Database, Error, Keys};
/// # async fn example(users: Database) -> Result<(), Error> {
/// let first_half = users.count("a".."m").await?;
/// users.delete_range(Keys::prefix("guest/")).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    start: Bytes,
    end: Option<Bytes>,
}

pub(crate) fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Keys {
    /// Every key that starts with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let (_, end) = prefix_range(prefix.as_ref());
        Self { start: owned(prefix), end: (end != [0]).then(|| end.into()) }
    }

    /// One key. In a database with duplicates, that is all of its values.
    pub fn one(key: impl AsRef<[u8]>) -> Self {
        (&key..=&key).into()
    }

    /// These keys of a database, as a request names them.
    pub fn of(self, database: &str) -> v1::Range {
        v1::Range { database: database.into(), start: self.start, end: self.end }
    }
}

impl From<RangeFull> for Keys {
    fn from(_: RangeFull) -> Self {
        Self::default()
    }
}

impl<K: AsRef<[u8]>> From<Range<K>> for Keys {
    fn from(range: Range<K>) -> Self {
        Self { start: owned(range.start), end: Some(owned(range.end)) }
    }
}

impl<K: AsRef<[u8]>> From<RangeInclusive<K>> for Keys {
    fn from(range: RangeInclusive<K>) -> Self {
        Self { start: owned(range.start()), end: Some([range.end().as_ref(), &[0]].concat().into()) }
    }
}

impl<K: AsRef<[u8]>> From<RangeFrom<K>> for Keys {
    fn from(range: RangeFrom<K>) -> Self {
        Self { start: owned(range.start), end: None }
    }
}

impl<K: AsRef<[u8]>> From<RangeTo<K>> for Keys {
    fn from(range: RangeTo<K>) -> Self {
        Self { start: Bytes::new(), end: Some(owned(range.end)) }
    }
}
