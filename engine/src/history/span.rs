use bytes::Bytes;

/// The keys from `start` up to `end` (excluded), or to the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl Span {
    pub fn of_key(key: &[u8]) -> Self {
        let end = Bytes::from([key, &[0]].concat());
        Self { start: end.slice(..key.len()), end: Some(end) }
    }

    pub(super) fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| key < &end[..])
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && self.ends_after(key)
    }
}
