//! Key ranges of one database, each with a value. Unlike [`Spans`](super::spans::Spans), it can grow.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use matchpoint_engine::Span;

/// Its spans are disjoint, and two that touch have different values.
pub(crate) struct SpanMap<V>(BTreeMap<Bytes, (Span, V)>);

impl<V> Default for SpanMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Copy + PartialEq> SpanMap<V> {
    fn last_starting_by(&self, key: &[u8]) -> Option<&(Span, V)> {
        self.0.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back().map(|(_, span)| span)
    }

    fn starting_after<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = &'a (Span, V)> + use<'a, V> {
        self.0.range::<[u8], _>((Bound::Excluded(key), Bound::Unbounded)).map(|(_, span)| span)
    }

    pub fn get(&self, key: &[u8]) -> Option<V> {
        self.last_starting_by(key).filter(|(span, _)| span.ends_after(key)).map(|&(_, value)| value)
    }

    /// The spans that end after `key`, in order.
    pub fn ending_after<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = &'a (Span, V)> + use<'a, V> {
        let around = self.last_starting_by(key).filter(|(span, _)| span.ends_after(key));
        around.into_iter().chain(self.starting_after(key))
    }

    /// Gives `value` to those of `keys` that have none yet.
    pub fn fill(&mut self, keys: &Span, value: V) {
        if keys.is_empty() {
            return;
        }
        let reaches = |first: &Span, second: &Span| first.end.as_ref().is_none_or(|end| *end >= second.start);
        let before = self.last_starting_by(&keys.start).filter(|(span, _)| reaches(span, keys));
        let later = self.starting_after(&keys.start).take_while(|(span, _)| reaches(keys, span));
        let touched: Vec<_> = before.into_iter().chain(later).cloned().collect();

        let mut filled = Vec::<(Span, V)>::new();
        let mut push = |span: Span, value| match filled.last_mut() {
            _ if span.is_empty() => {}
            Some((last, last_value)) if *last_value == value => last.end = span.end,
            _ => filled.push((span, value)),
        };
        let mut next = Some(keys.start.clone());
        for (span, own_value) in touched {
            self.0.remove(&span.start);
            let start = next.expect("only the last span can have no end");
            push(Span { start, end: Some(span.start.clone()) }, value);
            next = span.end.clone();
            push(span, own_value);
        }
        if let Some(start) = next {
            push(Span { start, end: keys.end.clone() }, value);
        }
        self.0.extend(filled.into_iter().map(|(span, value)| (span.start.clone(), (span, value))));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_key_keeps_its_first_value_in_as_few_spans_as_can_hold_them() {
        let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let (mut map, mut model) = (SpanMap::default(), [None; 30]);
            for _ in 0..8 {
                let (start, value) = (rng.random_range(1..20u8), rng.random_range(0..3));
                let end = rng.random_ratio(19, 20).then(|| vec![start + rng.random_range(0..8) - 1].into());
                let keys = Span { start: vec![start].into(), end };
                map.fill(&keys, value);
                for key in (0..30).filter(|&key| keys.contains(&[key])) {
                    model[usize::from(key)].get_or_insert(value);
                }
                assert_eq!(std::array::from_fn(|key| map.get(&[key as u8])), model);
                let runs = model[usize::from(start)..].chunk_by(|a, b| a == b).filter(|run| run[0].is_some());
                assert_eq!(map.ending_after(&[start]).count(), runs.count());
            }
        }
    }
}
