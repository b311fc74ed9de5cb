//! A set of key ranges in several databases, which is searched in logarithmic time.

use std::borrow::Borrow;

use matchpoint_engine::Span;

/// Sorted and disjoint. `D` names a database.
pub(crate) struct Spans<D>(Vec<(D, Span)>);

impl<D: Ord> FromIterator<(D, Span)> for Spans<D> {
    fn from_iter<I: IntoIterator<Item = (D, Span)>>(spans: I) -> Self {
        let mut spans: Vec<_> = spans.into_iter().filter(|(_, keys)| !keys.is_empty()).collect();
        spans.sort();
        spans.dedup_by(|(database, later), (kept_database, kept)| {
            let overlaps = database == kept_database && kept.ends_after(&later.start);
            if overlaps {
                kept.end = kept.end.take().zip(later.end.take()).map(|(a, b)| a.max(b));
            }
            overlaps
        });
        Self(spans)
    }
}

impl<D> Spans<D> {
    /// The first span of `database` that ends after `key`.
    pub fn first_from<Q: Ord + ?Sized>(&self, database: &Q, key: &[u8]) -> Option<&Span>
    where
        D: Borrow<Q>,
    {
        let is_before = |(own, span): &(D, Span)| {
            own.borrow() < database || (own.borrow() == database && !span.ends_after(key))
        };
        let (own, span) = self.0.get(self.0.partition_point(is_before))?;
        (own.borrow() == database).then_some(span)
    }

    pub fn overlap(&self, database: D, keys: &Span) -> bool
    where
        D: Ord,
    {
        self.first_from(&database, &keys.start).is_some_and(|span| keys.ends_after(&span.start))
    }
}

#[cfg(test)]
mod tests {
    use matchpoint_engine::DatabaseId;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn spans_overlap_exactly_where_one_of_those_that_made_them_does() {
        let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
        let mut random = || {
            let (start, length) = (rng.random_range(0..20u8), rng.random_range(1..5));
            let end = rng.random_ratio(9, 10).then(|| vec![start + length].into());
            (DatabaseId(rng.random_range(0..3)), Span { start: vec![start].into(), end })
        };
        for _ in 0..2000 {
            let (spans, (database, keys)) = ([(); 6].map(|()| random()), random());
            let overlaps = |(own, span): &(_, Span)| {
                *own == database && (0..30).any(|key| span.contains(&[key]) && keys.contains(&[key]))
            };
            assert_eq!(Spans::from_iter(spans.clone()).overlap(database, &keys), spans.iter().any(overlaps));
        }
    }
}
