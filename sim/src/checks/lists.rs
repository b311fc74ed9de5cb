//! Checks transactions that read lists and append to them, from what their clients saw.
//!
//! Every element is unique, so a list's last value gives the order of its writers, and each read says where
//! in that order it happened. A transaction must follow the writers that it saw, and precede the first that
//! it missed. It must also follow those that had been answered when it began. If that leaves no order, the
//! history is not strictly serializable.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{Checked, Fate, Invariant};

/// One transaction. The element that it appends is its own index among all.
#[derive(Default)]
pub struct ListTransaction {
    /// In one order over all clients. `answered` is absent unless it is known to have committed by then.
    pub begun: u64,
    pub answered: Option<u64>,
    /// What it found in each list that it read.
    pub reads: Vec<(Bytes, Vec<usize>)>,
    pub appends: BTreeSet<Bytes>,
    pub fate: Fate,
}

impl ListTransaction {
    pub fn parse(list: &[u8]) -> Vec<usize> {
        String::from_utf8_lossy(list)
            .split_whitespace()
            .map(|element| element.parse().expect("it is a number"))
            .collect()
    }
}

/// `lists` has the last value of each.
pub fn check_lists(list_transactions: &[ListTransaction], lists: &BTreeMap<Bytes, Vec<usize>>) -> Checked {
    let writers = |key: &Bytes| lists.get(key).map_or(&[][..], Vec::as_slice);
    let mut committed = BTreeSet::new();
    for (index, ListTransaction { appends, fate, .. }) in list_transactions.iter().enumerate() {
        let counts: BTreeSet<_> = appends
            .iter()
            .map(|key| writers(key).iter().filter(|&&writer| writer == index).count())
            .collect();
        let is_whole = counts.len() <= 1 && counts.iter().all(|&count| fate.allows(count));
        Invariant::Serializable.require(is_whole, || {
            format!("transaction {index} is {fate:?}, and in its lists {counts:?} times")
        })?;
        committed.extend((*fate == Fate::Done || counts.contains(&1)).then_some(index));
    }
    let mut follows: BTreeMap<usize, BTreeSet<usize>> =
        committed.iter().map(|&index| (index, BTreeSet::new())).collect();
    let mut order =
        |first: usize, then: usize| follows.entry(then).or_default().extend((first != then).then_some(first));
    lists.values().flat_map(|list| list.windows(2)).for_each(|pair| order(pair[0], pair[1]));
    for (index, attempt) in committed.iter().map(|&index| (index, &list_transactions[index])) {
        for (key, seen) in &attempt.reads {
            Invariant::Serializable.require(writers(key).starts_with(seen), || {
                format!("transaction {index} read {seen:?} in {key:?}, which became {:?}", writers(key))
            })?;
            seen.last().inspect(|&&writer| order(writer, index));
            writers(key).get(seen.len()).inspect(|&&writer| order(index, writer));
        }
        let is_earlier =
            |&&other: &&usize| list_transactions[other].answered.is_some_and(|at| at < attempt.begun);
        committed.iter().filter(is_earlier).for_each(|&other| order(other, index));
    }
    while let Some(first) = follows.iter().find(|(_, earlier)| earlier.is_empty()).map(|(&index, _)| index) {
        follows.remove(&first);
        follows.values_mut().for_each(|earlier| _ = earlier.remove(&first));
    }
    let Some(&start) = follows.keys().next() else { return Ok(()) };
    let mut path = vec![start];
    while !path[..path.len() - 1].contains(&path[path.len() - 1]) {
        path.extend(follows[&path[path.len() - 1]].first());
    }
    Err(Invariant::Serializable.broken(format!("each of the transactions {path:?} has to follow the next")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Transaction 0 appends to `a` and transaction 1 to `b`, each having read the other's list.
    fn check(seen: [&[usize]; 2], second_begins: u64) -> Result<(), String> {
        let attempt = |begun, (read, append): (&'static str, &'static str), seen: &[usize]| ListTransaction {
            begun,
            answered: Some(begun + 5),
            reads: vec![(read.into(), seen.to_vec())],
            appends: [append.into()].into(),
            fate: Fate::Done,
        };
        let list_transactions =
            [attempt(0, ("b", "a"), seen[0]), attempt(second_begins, ("a", "b"), seen[1])];
        check_lists(&list_transactions, &[("a".into(), vec![0]), ("b".into(), vec![1])].into())
            .map_err(|found| found.detail)
    }

    #[test]
    fn write_skew_and_a_stale_read_are_cycles_but_either_serial_order_is_not() {
        assert_eq!((check([&[], &[0]], 1), check([&[1], &[]], 1)), (Ok(()), Ok(())));
        assert_eq!(
            check([&[], &[]], 1),
            Err("each of the transactions [0, 1, 0] has to follow the next".into())
        );
        assert!(check([&[1], &[]], 9).is_err() && check([&[7], &[]], 1).is_err());
    }
}
