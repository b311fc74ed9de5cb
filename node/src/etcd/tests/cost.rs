//! What a request costs, in keys looked at, while large changes are pending or applied.

use super::*;

const KEYS: usize = 20_000;

fn key(number: usize) -> bytes::Bytes {
    format!("k{number:08}").into()
}

fn put(number: usize, lease: i64) -> Request {
    Request::RequestPut(PutRequest { key: key(number), lease, ..Default::default() })
}

fn delete(numbers: std::ops::Range<usize>) -> Request {
    let (key, range_end) = (key(numbers.start), key(numbers.end));
    Request::RequestDeleteRange(DeleteRangeRequest { key, range_end, prev_kv: false })
}

fn page(from: usize, limit: i64) -> Request {
    Request::RequestRange(RangeRequest { key: key(from), range_end: "l".into(), limit, ..Default::default() })
}

fn filled() -> Store {
    let mut store = Store::new();
    for first in (0..KEYS).step_by(5000) {
        store.run(&txn((first..first + 5000).map(|number| put(number, 0)).collect())).unwrap();
        store.apply(1);
    }
    store
}

/// The response, and how many keys the request looked at.
fn measure(store: &mut Store, request: &Request) -> (Response, u64) {
    let work = |evaluation: &mut Evaluation| {
        Ok((evaluate::respond(evaluation, request)?, evaluation.budget().keys_read()))
    };
    store.evaluate(|evaluation| evaluation.atomically(work, |_| true)).unwrap()
}

/// The first key and the count of a page.
fn check_page(store: &mut Store, from: usize, expected: (usize, usize)) {
    let (Response::ResponseRange(range), cost) = measure(store, &page(from, 1)) else { unreachable!() };
    assert_eq!((&range.kvs[0].key, range.count as usize, range.more), (&key(expected.0), expected.1, true));
    assert!(cost < 700, "the page from {from} looked at {cost} keys");
}

#[test]
fn a_page_costs_the_same_wherever_it_starts() {
    let mut store = filled();
    for from in [0, 777, KEYS - 2] {
        check_page(&mut store, from, (from, KEYS - from));
    }
}

#[test]
fn deleted_keys_cost_nothing_whether_their_delete_is_pending_or_applied() {
    let mut store = filled();
    let (Response::ResponseDeleteRange(deleted), cost) = measure(&mut store, &delete(0..15_000)) else {
        unreachable!()
    };
    assert!(deleted.deleted == 15_000 && cost < 700, "{deleted:?} at a cost of {cost}");
    check_page(&mut store, 0, (15_000, 5000));
    store.apply(10);
    check_page(&mut store, 0, (15_000, 5000));
}

#[test]
fn many_small_range_deletes_cost_each_the_same_and_burden_no_later_one() {
    let mut store = filled();
    let small = txn((0..8000).map(|number| delete(number..number + 1)).collect());
    let (_, cost) = measure(&mut store, &small);
    assert!(cost < 8000 * 16, "{cost}");
    let (Response::ResponseDeleteRange(deleted), cost) = measure(&mut store, &delete(0..KEYS)) else {
        unreachable!()
    };
    assert!(deleted.deleted == 12_000 && cost < 700, "{deleted:?} at a cost of {cost}");
}

#[test]
fn a_count_corrects_for_pending_puts_revocations_and_expiries_without_reading_the_range() {
    let mut store = filled();
    let expiring = |store: &mut Store, number| {
        let put = |evaluation: &mut Evaluation| {
            evaluation.put_record(matchpoint_engine::DatabaseId::DEFAULT, &key(number), "".into(), 5)
        };
        store.evaluate(|evaluation| evaluation.atomically(put, |()| true)).unwrap();
    };
    store.evaluate(|evaluation| evaluation.grant(1, 9)).unwrap();
    store.run(&txn([0, 63, 64, 65, 9000, 9001, 9002].map(|number| put(number, 1)).into())).unwrap();
    [1, 66, 9003, 9004].into_iter().for_each(|number| expiring(&mut store, number));
    store.apply(10);

    store.run(&txn(vec![put(9001, 0), put(9004, 0), put(KEYS, 1), put(KEYS + 1, 0)])).unwrap();
    store.run(&delete(9002..9004)).unwrap();
    store.evaluate(|evaluation| evaluation.revoke(1)).unwrap();
    let expire = |mut tick: Evaluation| {
        tick.expire_through(5);
        Ok(())
    };
    store.evaluate(expire).unwrap();
    // Gone are 0, 1, 63 to 66, 9000, 9002 and 9003. One key is new.
    for _ in 0..2 {
        check_page(&mut store, 0, (2, KEYS - 8));
        check_page(&mut store, 65, (67, KEYS - 65 - 4));
        store.apply(10);
    }
}

#[test]
fn the_last_keys_are_read_from_the_end() {
    let Request::RequestRange(range) = page(5, 2) else { unreachable!() };
    let request = Request::RequestRange(RangeRequest { sort_order: 2, ..range });
    let (Response::ResponseRange(range), cost) = measure(&mut filled(), &request) else { unreachable!() };
    let keys: Vec<_> = range.kvs.into_iter().map(|pair| pair.key).collect();
    assert_eq!(
        (keys, range.count as usize, range.more),
        (vec![key(KEYS - 1), key(KEYS - 2)], KEYS - 5, true)
    );
    assert!(cost < 700, "{cost}");
}

#[test]
fn a_large_pending_expiry_elsewhere_adds_little_to_a_small_count() {
    let mut store = filled();
    let put_all = |evaluation: &mut Evaluation| {
        let elsewhere = matchpoint_engine::DatabaseId(17);
        (0..5000).try_for_each(|number| evaluation.put_record(elsewhere, &key(number), "".into(), 5))
    };
    store.evaluate(|evaluation| evaluation.atomically(put_all, |()| true)).unwrap();
    store.apply(10);
    let expire = |mut tick: Evaluation| {
        tick.expire_through(5);
        Ok(())
    };
    store.evaluate(expire).unwrap();
    check_page(&mut store, KEYS - 200, (KEYS - 200, 200));
}

#[test]
fn a_check_of_a_lease_looks_at_each_key_only_if_their_range_fails_it() {
    let mut store = Store::new();
    store.evaluate(|evaluation| evaluation.grant(1, 9)).unwrap();
    store.run(&txn((0..1000).map(|number| put(2 * number, 1)).collect())).unwrap();
    store.apply(10);
    store.run(&put(5000, 1)).unwrap();
    let check = |store: &mut Store, refused| {
        let calls = std::cell::Cell::new(0);
        let check = |keys: &matchpoint_engine::Span| {
            calls.set(calls.get() + 1);
            if keys.contains(&key(refused)) { Err(Error::no_lease(1)) } else { Ok(()) }
        };
        let refusal = store.evaluate(|evaluation| Ok(evaluation.check_lease(1, check)?)).unwrap();
        (refusal.is_some(), calls.get())
    };
    assert_eq!(
        [3000, 5000, 1998, 7].map(|key| check(&mut store, key)),
        [(false, 2), (true, 2), (true, 1001), (false, 1002)]
    );
    store.run(&delete(2..1998)).unwrap();
    assert_eq!([10, 1998].map(|key| check(&mut store, key)), [(false, 4), (true, 3)]);
}
