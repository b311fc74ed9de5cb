//! Spans of keys, found by overlap in time that follows the matches and the logarithm of the rest.
//!
//! It is a treap ordered by start, in which each node knows how far the spans under it reach.

use std::cmp::Ordering;

use bytes::Bytes;
use matchpoint_engine::Span;

type Tree<T> = Option<Box<Node<T>>>;

struct Node<T> {
    keys: Span,
    serial: u64,
    priority: u64,
    value: T,
    /// The last end in this subtree. Absent if some span has none.
    reach: Option<Bytes>,
    /// The lower and the upper.
    children: [Tree<T>; 2],
}

impl<T> Node<T> {
    fn order(&self) -> (&[u8], u64) {
        (&self.keys.start, self.serial)
    }

    fn update(&mut self) {
        let mut ends = self.children.iter().flatten().map(|child| child.reach.as_ref());
        let own = self.keys.end.as_ref();
        self.reach = own.and_then(|own| ends.try_fold(own, |last, end| Some(last.max(end?)))).cloned();
    }
}

/// All of `lower` precedes all of `upper`.
fn join<T>(lower: Tree<T>, upper: Tree<T>) -> Tree<T> {
    let mut top = match (lower, upper) {
        (None, only) | (only, None) => return only,
        (Some(mut lower), Some(upper)) if lower.priority >= upper.priority => {
            lower.children[1] = join(lower.children[1].take(), Some(upper));
            lower
        }
        (lower, Some(mut upper)) => {
            upper.children[0] = join(lower, upper.children[0].take());
            upper
        }
    };
    top.update();
    Some(top)
}

fn split<T>(tree: Tree<T>, at: (&[u8], u64)) -> [Tree<T>; 2] {
    let Some(mut node) = tree else { return [None, None] };
    let side = usize::from(node.order() < at);
    let mut parts = split(node.children[side].take(), at);
    node.children[side] = parts[1 - side].take();
    node.update();
    parts[1 - side] = Some(node);
    parts
}

fn remove<T>(tree: &mut Tree<T>, at: (&[u8], u64)) {
    let Some(node) = tree else { return };
    match at.cmp(&node.order()) {
        Ordering::Equal => *tree = join(node.children[0].take(), node.children[1].take()),
        side => {
            remove(&mut node.children[usize::from(side.is_gt())], at);
            node.update();
        }
    }
}

/// Returns how many nodes it looked at, and whether it took any.
fn take<T>(tree: &mut Tree<T>, keys: &Span, taken: &mut impl FnMut(u64, T)) -> (usize, bool) {
    let Some(node) = tree.as_mut().filter(|node| node.reach.as_ref().is_none_or(|reach| keys.start < reach))
    else {
        return (0, false);
    };
    let starts_in_time = keys.ends_after(&node.keys.start);
    let lower = take(&mut node.children[0], keys, taken);
    let upper = if starts_in_time { take(&mut node.children[1], keys, taken) } else { (0, false) };
    let overlaps = starts_in_time && node.keys.ends_after(&keys.start);
    if overlaps {
        let Node { serial, value, children: [lower, upper], .. } = *tree.take().expect("it was just seen");
        *tree = join(lower, upper);
        taken(serial, value);
    } else if lower.1 || upper.1 {
        node.update();
    }
    (1 + lower.0 + upper.0, overlaps || lower.1 || upper.1)
}

pub(super) struct Index<T> {
    root: Tree<T>,
    /// Draws the priorities. A client that knew it could unbalance the tree.
    state: u64,
}

impl<T> Index<T> {
    pub fn new(seed: u64) -> Self {
        Self { root: None, state: seed }
    }

    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// No other span may have this serial number.
    pub fn insert(&mut self, keys: Span, serial: u64, value: T) {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let [lower, upper] = split(self.root.take(), (&keys.start, serial));
        let node = Node {
            reach: keys.end.clone(),
            keys,
            serial,
            priority: self.state,
            value,
            children: [None, None],
        };
        self.root = join(join(lower, Some(node.into())), upper);
    }

    pub fn remove(&mut self, start: &[u8], serial: u64) {
        remove(&mut self.root, (start, serial));
    }

    /// Removes the spans that overlap `keys`, and gives each one's serial number and value to `taken`.
    /// Returns how many spans it looked at.
    pub fn take_overlapping(&mut self, keys: &Span, mut taken: impl FnMut(u64, T)) -> usize {
        take(&mut self.root, keys, &mut taken).0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn span(start: u32, end: Option<u32>) -> Span {
        let key = |number: u32| Bytes::copy_from_slice(&number.to_be_bytes());
        Span { start: key(start), end: end.map(key) }
    }

    #[test]
    fn it_takes_the_spans_that_a_search_of_all_finds() {
        let (rng, mut index, mut all) = (&mut StdRng::seed_from_u64(1), Index::new(1), BTreeMap::new());
        let mut taken_count = 0;
        for serial in 0..20_000 {
            let start = rng.random_range(0..2000);
            let end = rng.random_ratio(99, 100).then(|| start + rng.random_range(1..20));
            match rng.random_range(0..10) {
                0 => {
                    let overlaps = |_: &u64, own: &mut (u32, Option<u32>)| {
                        own.1.is_none_or(|own| start < own) && end.is_none_or(|end| own.0 < end)
                    };
                    let expected: BTreeSet<_> =
                        all.extract_if(.., overlaps).map(|(serial, _)| serial).collect();
                    let mut taken = BTreeSet::new();
                    index.take_overlapping(&span(start, end), |serial, ()| assert!(taken.insert(serial)));
                    assert_eq!(taken, expected);
                    taken_count += taken.len();
                }
                1 => {
                    _ = all
                        .pop_first()
                        .inspect(|&(serial, (start, _))| index.remove(&span(start, None).start, serial))
                }
                _ => {
                    all.insert(serial, (start, end));
                    index.insert(span(start, end), serial, ());
                }
            }
        }
        assert!(taken_count > 5000);
    }

    #[test]
    fn a_key_that_matches_none_of_many_spans_is_compared_with_few() {
        let mut index = Index::new(2);
        (0..100_000).for_each(|n| index.insert(span(3 * n, Some(3 * n + 2)), n.into(), ()));
        for n in (0..100_000).step_by(97) {
            let looked_at =
                index.take_overlapping(&span(3 * n + 2, Some(3 * n + 3)), |_, ()| panic!("it matches"));
            assert!(looked_at < 60, "{looked_at}");
        }
    }
}
