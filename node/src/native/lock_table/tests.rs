use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use matchpoint_client::LockMode::{self, Exclusive, Shared, Update};
use tokio::time::Instant;

use super::*;
use crate::native::Database;

fn wanted(key: &'static str, mode: LockMode) -> LockRequest {
    let key = (!key.is_empty()).then(|| key.into());
    LockRequest { database: Database::DEFAULT, database_name: "d".into(), key, mode: mode.into() }
}

fn later() -> Option<Instant> {
    Some(Instant::now() + Duration::from_secs(3600))
}

fn owners<const N: usize>(locks: &LockTable) -> [OwnerGuard<'_>; N] {
    std::array::from_fn(|index| locks.add_owner(1, ["a", "b", "c"][index], Term(1)))
}

#[tokio::test]
async fn modes_exclude_each_other_on_rows_and_across_levels() {
    let all = [("k", Shared), ("k", Update), ("k", Exclusive), ("", Shared), ("", Update), ("", Exclusive)];
    let expected = ["yy.yy.", "y.....", "......", "y..yy.", "y..y..", "......"];
    for ((key, mode), expected) in all.into_iter().zip(expected) {
        let mut found = String::new();
        for (other_key, other_mode) in all {
            let locks = LockTable::default();
            let [a, b] = owners(&locks);
            a.acquire(&wanted(key, mode), None).await.unwrap();
            found.push(if b.acquire(&wanted(other_key, other_mode), None).await.is_ok() { 'y' } else { '.' });
            drop((a, b));
            assert!(locks.is_empty());
        }
        assert_eq!(found, expected, "{mode:?} on {key:?}");
    }
}

#[tokio::test]
async fn waiters_are_served_in_order_but_an_upgrade_goes_first() {
    let (locks, [read, write]) = (LockTable::default(), [wanted("k", Shared), wanted("k", Exclusive)]);
    let [a, b, c] = owners(&locks);
    a.acquire(&read, None).await.unwrap();
    let mut reader = pin!(c.acquire(&read, later()));
    {
        let mut writer = pin!(b.acquire(&write, later()));
        assert!(writer.as_mut().now_or_never().is_none() && reader.as_mut().now_or_never().is_none());
        a.acquire(&write, None).await.unwrap();
        drop(a);
        writer.await.unwrap();
    }
    assert!(reader.as_mut().now_or_never().is_none());
    drop(b);
    reader.await.unwrap();
}

#[tokio::test]
async fn the_owner_that_closes_a_cycle_is_told_all_of_it() {
    let (locks, keys) = (LockTable::default(), ["x", "y", "z"].map(|key| wanted(key, Exclusive)));
    let [a, b, c] = owners(&locks);
    for (owner, key) in [&a, &b, &c].into_iter().zip(&keys) {
        owner.acquire(key, None).await.unwrap();
    }
    let (mut first, mut second) = (pin!(a.acquire(&keys[1], later())), pin!(b.acquire(&keys[2], later())));
    assert!(first.as_mut().now_or_never().is_none() && second.as_mut().now_or_never().is_none());
    let wait = |[owner, key, other]: [&str; 3]| {
        format!(
            "transaction {owner:?} waits for an exclusive lock on key {key:?} of database \"d\", behind transaction {other:?}"
        )
    };
    let cycle = [["c", "x", "a"], ["a", "y", "b"], ["b", "z", "c"]].map(wait).join("; ");
    assert_eq!(c.acquire(&keys[0], later()).await.unwrap_err().detail, format!("deadlock: {cycle}"));
    drop(c);
    second.await.unwrap();
}

#[tokio::test]
async fn a_write_meets_just_the_locks_of_others_that_cover_it() {
    let locks = LockTable::default();
    let [a] = owners(&locks);
    a.acquire(&wanted("k", Shared), None).await.unwrap();
    let is_held = |start: &'static str, end: Option<&'static str>, except| {
        locks
            .holder_of(DatabaseId::DEFAULT, &Span { start: start.into(), end: end.map(Into::into) }, except)
            .is_some()
    };
    assert!(is_held("k", Some("k\0"), 0) && is_held("", None, 0) && is_held("a", Some("l"), 0));
    assert!(!is_held("k", None, a.id) && !is_held("a", Some("k"), 0) && !is_held("k\0", None, 0));
    a.acquire(&wanted("", Shared), None).await.unwrap();
    assert!(is_held("z", None, 0) && locks.holder_of(DatabaseId(17), &Span::ALL, 0).is_none());
}
