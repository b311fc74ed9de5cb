//! A range of keys.

use std::ops::Bound;

use bytes::Bytes;

/// The keys from `start` up to `end` (excluded), or to the last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl Span {
    pub const ALL: Self = Self { start: Bytes::new(), end: None };

    pub fn of_key(key: &[u8]) -> Self {
        let end = Bytes::from([key, &[0]].concat());
        Self { start: end.slice(..key.len()), end: Some(end) }
    }

    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| key < &end[..])
    }

    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    /// Whether it was made by [`of_key`](Self::of_key).
    pub fn is_one_key(&self) -> bool {
        self.end.as_ref().is_some_and(|end| end.strip_prefix(&self.start[..]) == Some(&[0]))
    }

    /// For the methods of a map.
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let end = self.end.as_ref().map(|end| &end.max(&self.start)[..]);
        (Bound::Included(&self.start), end.map_or(Bound::Unbounded, Bound::Excluded))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && self.ends_after(key)
    }
}
