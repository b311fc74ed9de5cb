//! How a database's records lie in the tree.
//!
//! Without duplicates, a record's key is its key in the tree. With them, the tree's key is the record's key
//! with `ff` after each zero byte, then `00 01`, then the value. So pairs sort by key and then by value, and
//! the tree's value is empty.

use bytes::Bytes;
use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::limits::MAX_KEY_BYTES;
use matchpoint_client::v1::Range;
use matchpoint_engine::{DatabaseId, Span};

use crate::error::{Error, Kind};
pub(crate) use crate::proto::Database;

const END_OF_KEY: [u8; 2] = [0, 1];
const AFTER_KEY: [u8; 2] = [0, 2];
const QUOTED_BYTES: usize = 64;

/// The start of a user's key, as text that is fit for a message.
pub(crate) fn quote(key: &[u8]) -> String {
    let (shown, rest) = key.split_at(key.len().min(QUOTED_BYTES));
    let more = if rest.is_empty() { "" } else { "..." };
    match str::from_utf8(shown) {
        Ok(text) => format!("{text:?}{more}"),
        Err(_) => format!("\"{}\"{more}", shown.escape_ascii()),
    }
}

fn escaped(key: &[u8], tail: &[&[u8]]) -> Bytes {
    let mut out = Vec::with_capacity(key.len() + 2);
    for &byte in key {
        out.push(byte);
        out.extend((byte == 0).then_some(0xff));
    }
    tail.iter().for_each(|part| out.extend_from_slice(part));
    out.into()
}

impl Database {
    pub const DEFAULT: Self = Self { number: DatabaseId::DEFAULT.0, duplicates: false };

    pub fn is_default(name: &str) -> bool {
        name.is_empty() || name == DEFAULT_DATABASE
    }

    pub fn missing(name: &str) -> Error {
        Kind::NotFound.because(format!("there is no database {name:?}"))
    }

    pub fn id(self) -> DatabaseId {
        DatabaseId(self.number)
    }

    /// All of a key's records.
    pub fn span_of_key(self, key: &[u8]) -> Span {
        match self.duplicates {
            true => Span { start: escaped(key, &[&END_OF_KEY]), end: Some(escaped(key, &[&AFTER_KEY])) },
            false => Span::of_key(key),
        }
    }

    pub fn span_of_range(self, Range { start, end, .. }: &Range) -> Span {
        Span { start: self.bound(start), end: end.as_ref().map(|end| self.bound(end)) }
    }

    /// All the records of `keys`, which are as users know them.
    pub fn span_of_keys(self, keys: &Span) -> Span {
        Span { start: self.bound(&keys.start), end: keys.end.as_ref().map(|end| self.bound(end)) }
    }

    /// Where the records of `key` and of all later keys begin.
    fn bound(self, key: &Bytes) -> Bytes {
        if self.duplicates { escaped(key, &[]) } else { key.clone() }
    }

    /// A record's key and value in the tree.
    pub fn stored(self, key: &Bytes, value: &Bytes) -> Result<(Bytes, Bytes), Error> {
        let bytes = key.len() + value.len();
        match self.duplicates {
            false => Ok((key.clone(), value.clone())),
            true if bytes <= MAX_KEY_BYTES => Ok((escaped(key, &[&END_OF_KEY, value]), Bytes::new())),
            true => Err(Kind::RequestTooLarge.because(format!(
                "the key and the value have {bytes} bytes, over the limit of {MAX_KEY_BYTES} with duplicates"
            ))),
        }
    }

    /// The record's key, and its value if the tree's key holds that too.
    pub fn split(self, stored: &Bytes) -> (Bytes, Option<Bytes>) {
        let end = stored.windows(2).position(|pair| self.duplicates && pair == END_OF_KEY);
        let Some(end) = end else { return (stored.clone(), None) };
        let is_kept = |&index: &usize| index == 0 || stored[index - 1] != 0;
        let key: Vec<_> = (0..end).filter(is_kept).map(|index| stored[index]).collect();
        (key.into(), Some(stored.slice(end + END_OF_KEY.len()..)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_sort_by_key_and_then_by_value_whatever_bytes_they_hold() {
        let database = Database { number: 17, duplicates: true };
        let alphabet = [0u8, 1, 2, 0xff];
        let mut words: Vec<Bytes> =
            alphabet.iter().flat_map(|&a| alphabet.map(|b| vec![a, b].into())).collect();
        words.extend(alphabet.map(|a| vec![a].into()).into_iter().chain([Bytes::new()]));
        words.sort();
        let mut previous = Bytes::new();
        for (key, value) in words.iter().flat_map(|key| words.iter().map(move |value| (key, value))) {
            let (stored, _) = database.stored(key, value).unwrap();
            assert!(std::mem::replace(&mut previous, stored.clone()) < stored);
            assert_eq!(database.split(&stored), (key.clone(), Some(value.clone())));
            for other in &words {
                assert_eq!(database.span_of_key(other).contains(&stored), other == key);
                let from_other = Range { start: other.clone(), ..Default::default() };
                assert_eq!(database.span_of_range(&from_other).contains(&stored), other <= key);
            }
        }
    }
}
