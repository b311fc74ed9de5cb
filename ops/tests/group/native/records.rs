use futures_util::future::join_all;
use matchpoint_client::v1::store_client::StoreClient;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn records_are_put_swapped_counted_and_deleted_and_etcd_sees_only_the_default_database() {
    let (group, client) = alone(&[]).await;
    let (users, default) = (client.create_database("users").await.unwrap(), client.database("default"));
    assert!(
        users.put_if_absent("a", "1").await.unwrap().is_some()
            && users.put_if_absent("a", "2").await.unwrap().is_none()
    );
    assert!(users.compare_and_swap("a", "2", "3").await.unwrap().is_none());
    let written = users.compare_and_swap("a", "1", "3").await.unwrap().unwrap();
    let record = users.get_record("a").await.unwrap().unwrap();
    assert_eq!((&record.value[..], record.revision, record.version), (&b"3"[..], written.revision, 2));

    let batch = || Batch::new().put(&users, "b", "4").put(&default, "a", "native");
    assert_eq!(client.apply(batch().put_if_absent(&users, "a", "")).await.unwrap(), None);
    assert_eq!((users.count(..).await.unwrap(), group.count("").await), (1, 0));
    client.apply(batch()).await.unwrap().unwrap();
    group.put(put("b", "etcd")).await;
    assert_eq!(pairs(default.scan(..)).await, "a=native b=etcd");
    assert_eq!(
        group.contents(0).await.iter().map(|pair| &pair.value).collect::<Vec<_>>(),
        ["native", "etcd"]
    );
    assert_eq!(
        [users.delete("a").await, users.delete("a").await].map(|written| written.unwrap().deleted),
        [1, 0]
    );

    assert_eq!(refusal(users.put("", "").await, Code::InvalidArgument), "the key is empty");
    assert!(
        refusal(users.put("k", vec![0; 9 << 20]).await, Code::InvalidArgument).contains("over the limit")
    );
    users.put("large", vec![7; 8 << 20]).await.unwrap();
    assert_eq!(users.get("large").await.unwrap().unwrap(), vec![7; 8 << 20]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_with_duplicates_keeps_each_keys_values_sorted() {
    let (_group, client) = alone(&[]).await;
    let tags = client.create_database_with_duplicates("tags").await.unwrap();
    for (key, value) in [("a", "z"), ("a\0", ""), ("a", "m"), ("ab", "c"), ("a", "m"), ("a", "\0")] {
        tags.put(key, value).await.unwrap();
    }
    assert_eq!(pairs(tags.scan(..).page_size(2)).await, r"a=\x00 a=m a=z a\x00= ab=c");
    assert_eq!(pairs(tags.scan(Keys::one("a")).reverse().page_size(1)).await, r"a=z a=m a=\x00");
    assert_eq!((read(&tags, "a").await, tags.count(Keys::one("a")).await.unwrap()), (r"\x00".into(), 3));
    assert!(
        tags.put_if_absent("a", "n").await.unwrap().is_none()
            && tags.delete_value("a", "n").await.unwrap().is_none()
    );
    tags.compare_and_swap("a", "z", "b").await.unwrap().unwrap();
    tags.delete_value("a", "\0").await.unwrap().unwrap();
    assert_eq!(pairs(tags.scan(Keys::one("a"))).await, "a=b a=m");
    assert_eq!(tags.delete("a").await.unwrap().deleted, 2);
    assert_eq!(pairs(tags.scan(Keys::prefix("a"))).await, r"a\x00= ab=c");
    assert!(refusal(tags.put("k", vec![1; 8192]).await, Code::InvalidArgument).contains("with duplicates"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cursor_keeps_to_one_revision_through_writes_a_drop_and_the_loss_of_its_node() {
    let mut group = Group::new(3).await.started().await;
    let client = group.client();
    let db = &client.create_database("db").await.unwrap();
    let key = |number: u32| number.to_be_bytes();
    client
        .apply((0..3000).fold(Batch::new(), |batch, number| batch.put(db, key(number), [0; 4096])))
        .await
        .unwrap();

    let (mut forward, mut backward) = (db.scan(key(10)..), db.scan(..key(2990)).reverse());
    assert_eq!(forward.next().await.unwrap().unwrap().key, &key(10)[..]);
    assert_eq!(backward.next().await.unwrap().unwrap().key, &key(2989)[..]);
    db.delete_range(key(100)..key(200)).await.unwrap();
    client.drop_database("db").await.unwrap();
    group.kill(&[group.master().await]);

    let keys = async |cursor: Cursor| cursor.collect().await.unwrap().into_iter().map(|record| record.key);
    assert!(keys(forward).await.eq((11..3000).map(|number| key(number).to_vec())));
    let resumed = group
        .client()
        .database("db")
        .scan(..key(2990))
        .reverse()
        .resume(backward.position().unwrap().clone());
    assert!(keys(resumed).await.eq((0..2989).rev().map(|number| key(number).to_vec())));

    let revision = client.database("default").put("k", "").await.unwrap().revision as i64;
    client.compact(etcd::CompactionRequest { revision, physical: false }).await.unwrap();
    // The native stream may be at another node, which serves the old revision until it has applied the compaction.
    client.database("default").get("k").await.unwrap();
    let late = db.scan(..).resume(backward.position().unwrap().clone()).next().await;
    assert!(refusal(late, Code::OutOfRange).contains("is compacted"));
}

#[tokio::test(flavor = "multi_thread")]
async fn databases_are_renamed_truncated_and_dropped_by_one_record_and_their_space_returns() {
    let (mut group, client) = alone(&["--history-retention", "1s", "--max-disk", "64MiB"]).await;
    for name in ["kept", "old", "gone"] {
        let db = &client.create_database(name).await.unwrap();
        let bytes = if name == "kept" { 1 } else { 4096 };
        client
            .apply(
                (0..2000u32)
                    .fold(Batch::new(), |batch, key| batch.put(db, key.to_be_bytes(), vec![1; bytes])),
            )
            .await
            .unwrap();
    }
    assert_eq!(
        refusal(client.create_database("old").await, Code::AlreadyExists),
        "database \"old\" exists already"
    );
    refusal(client.rename_database("old", "default").await, Code::AlreadyExists);
    refusal(client.drop_database("default").await, Code::InvalidArgument);
    refusal(client.create_database("a\nb").await, Code::InvalidArgument);
    client.rename_database("old", "new").await.unwrap();
    assert_eq!(
        refusal(client.database("old").get("k").await, Code::NotFound),
        "there is no database \"old\""
    );
    assert_eq!(client.database("new").count(..).await.unwrap(), 2000);

    let log_bytes = async || group.status(0).await.unwrap().log_bytes;
    assert!(log_bytes().await > 16_000_000);
    client.truncate_database("new").await.unwrap();
    client.drop_database("gone").await.unwrap();
    client.database("new").put("k", "v").await.unwrap();
    eventually("the space returns", async || (log_bytes().await < 4_000_000).then_some(())).await;

    group.kill(&[0]);
    group.start(0);
    let names = client.databases().await.unwrap().into_iter().map(|database| database.name);
    assert_eq!(names.collect::<Vec<_>>(), ["default", "kept", "new"]);
    assert_eq!(pairs(client.database("new").scan(..)).await, "k=v");
    assert_eq!(client.database("kept").count(..).await.unwrap(), 2000);
    assert_eq!(client.create_database("gone").await.unwrap().count(..).await.unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn records_expire_at_one_revision_on_every_node_with_no_delete_logged_and_across_a_failover() {
    let mut group = Group::new(3).await.started().await;
    let client = group.client();
    let (cache, default) = (client.create_database("cache").await.unwrap(), client.database("default"));
    let (brief, seen) = (cache.with_ttl(millis(2000)), default.with_ttl(millis(2000)));
    let batch = (0..500).fold(Batch::new(), |batch, key| batch.put(&brief, format!("k{key}"), "v"));
    let batch = batch.put(&seen, "watched", "v").put(&cache, "k0", "kept").put(
        &cache.with_ttl(PATIENCE),
        "k1",
        "later",
    );
    let (started, written) = (std::time::Instant::now(), client.apply(batch).await.unwrap().unwrap());
    let master = group.master().await;
    group.kill(&[master]);
    group.start(master);

    let events =
        Watcher::of(group.channel(group.others(master)[0]), watch("watched", 1)).await.events(2).await;
    assert!(started.elapsed() >= millis(2000));
    let expired = events[1].kv.as_ref().unwrap().mod_revision as u64;
    assert_eq!(
        outline(&events),
        [format!("put watched@{}", written.revision), format!("delete watched@{expired}")]
    );
    group.settled().await;
    for endpoint in group.endpoints() {
        let cache = client.via([endpoint]).unwrap().database("cache");
        let at = |revision| cache.scan(..).resume(Position { revision, ..Default::default() });
        assert_eq!(at(expired - 1).collect().await.unwrap().len(), 500);
        assert_eq!(pairs(at(expired)).await, "k0=kept k1=later");
    }
    assert!(cache.get_record("k1").await.unwrap().unwrap().ttl_ms > 1);
    // One real delete shows that the count below can see one.
    cache.delete("k0").await.unwrap();
    group.settled().await;
    group.stop(master).await;
    let log = group.dump_text(master).await;
    assert_eq!((log.matches("expire the records").count(), log.matches(": delete").count()), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_space_of_expired_records_returns() {
    let (group, client) = alone(&["--history-retention", "1s", "--max-disk", "64MiB"]).await;
    let brief = &client.create_database("cache").await.unwrap().with_ttl(millis(500));
    // All together they are twice what the disk holds.
    for round in 0..16 {
        let batch =
            (0..2000).fold(Batch::new(), |batch, key| batch.put(brief, format!("{round}/{key}"), [1; 4096]));
        client.apply(batch).await.unwrap();
        eventually("they expire", async || (brief.count(..).await.unwrap() == 0).then_some(())).await;
    }
    eventually("the space returns", async || (group.status(0).await?.log_bytes < 4_000_000).then_some(()))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sequence_keeps_to_its_step_and_bound_and_never_repeats_across_failovers() {
    let mut group = Group::new(3).await.started().await;
    let client = group.client().with_durability(Durability::LocalBuffer);
    client.create_sequence("down", 10, -4, Some(0)).await.unwrap();
    let down = client.sequence("down", 2);
    assert_eq!([down.next().await, down.next().await, down.next().await].map(Result::unwrap), [10, 6, 2]);
    assert!(refusal(down.next().await, Code::OutOfRange).contains("has reached its bound"));
    client.create_sequence("top", i64::MAX - 1, 1, None).await.unwrap();
    let top = client.sequence("top", u32::MAX);
    assert_eq!(
        [top.next().await.ok(), top.next().await.ok(), top.next().await.ok()],
        [Some(i64::MAX - 1), Some(i64::MAX), None]
    );
    refusal(client.create_sequence("odd", 1, 1, Some(0)).await, Code::InvalidArgument);
    client.drop_sequence("down").await.unwrap();
    refusal(client.sequence("down", 1).next().await, Code::NotFound);

    // Each call takes one number, so one that took effect twice would leave a gap.
    client.create_sequence("ids", 0, 1, None).await.unwrap();
    let is_over = &std::sync::atomic::AtomicBool::new(false);
    let take = |sequence: Sequence| async move {
        let mut taken = Vec::new();
        while !is_over.load(std::sync::atomic::Ordering::Relaxed) {
            taken.push(sequence.next().await.unwrap());
        }
        taken
    };
    let takers = join_all((0..16).map(|_| take(client.sequence("ids", 1))));
    let (taken, ()) = tokio::join!(takers, async {
        for _ in 0..3 {
            let master = group.master().await;
            let start = group.status_when(master, "it answers", |_| true).await.revision;
            group.status_when(master, "numbers are taken", |status| status.revision > start + 200).await;
            group.kill(&[master]);
            group.start(master);
        }
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
    });
    let mut taken = taken.concat();
    taken.sort();
    assert!(taken.len() > 600 && taken.iter().copied().eq(0..taken.len() as i64));
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_share_entries_and_more_than_a_windows_worth_all_succeed() {
    let (group, clients) = steady(3).await;
    let db = &clients[1].database("default");
    let puts = (0..10_000).map(|key| {
        tokio::spawn({
            let db = db.clone();
            async move { db.put(format!("{key}"), format!("{key}")).await.unwrap().token }
        })
    });
    let entries: std::collections::BTreeSet<_> =
        join_all(puts).await.into_iter().map(|token| token.unwrap().vlsn).collect();
    assert!(entries.len() < 2000, "{} entries", entries.len());
    let values = join_all((0..10_000).map(|key| async move { read(db, &format!("{key}")).await })).await;
    assert!(values.into_iter().eq((0..10_000).map(|key| format!("{key}"))));
    assert_eq!(group.same_contents().await.len(), 10_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_id_gives_one_result_on_any_master_and_fences_a_late_attempt() {
    use v1::failure::Code::{IdOutOfTime, NotCommitted};
    use v1::write::Change;
    let mut group = Group::new(3).await.started().await;
    let client = group.client();
    client.create_sequence("ids", 1, 1, None).await.unwrap();
    let call = async |channel, (number, valid_until_ms), change: &Change| {
        let is_retry = matches!(change, Change::Resolve(_));
        let id = Some(v1::RequestId { client: 7, number, valid_until_ms, is_retry });
        let kind =
            Some(v1::request::Kind::Write(v1::Write { id, durability: 0, change: Some(change.clone()) }));
        match StoreClient::new(channel)
            .call(v1::Request { tag: 0, kind })
            .await
            .unwrap()
            .into_inner()
            .kind
            .unwrap()
        {
            v1::response::Kind::Written(written) => Ok(written.numbers.unwrap().first),
            v1::response::Kind::Failure(failure) => Err(failure.code()),
            other => panic!("{other:?}"),
        }
    };
    let (take, resolve) = (
        &Change::Allocate(v1::Allocate { sequence: "ids".into(), count: 1 }),
        &Change::Resolve(v1::Empty {}),
    );
    let (master, until) = (group.master().await, 500_000);
    assert_eq!(call(group.channel(master), (5, until), take).await, Ok(1));
    assert_eq!(call(group.channel(master), (3, until), take).await, Ok(2));
    assert_eq!(call(group.channel(master), (4, until), resolve).await, Err(NotCommitted));
    group.kill(&[master]);
    let next = group.channel(group.master_among(&group.others(master)).await);
    assert_eq!(call(next.clone(), (5, until), take).await, Ok(1));
    assert_eq!(call(next.clone(), (3, until), resolve).await, Ok(2));
    assert_eq!(call(next.clone(), (4, until), take).await, Err(NotCommitted));
    assert_eq!(call(next.clone(), (6, 1), take).await, Err(IdOutOfTime));
    assert_eq!(call(next.clone(), (6, u64::MAX), take).await, Err(IdOutOfTime));
    // As after a day in which the old master was idle.
    let far = 24 * 3_600_000;
    assert_eq!(call(next.clone(), (6, far), take).await, Err(IdOutOfTime));
    assert_eq!(call(next.clone(), (6, far), resolve).await, Err(NotCommitted));
    assert_eq!(call(next.clone(), (7, u64::MAX), resolve).await, Err(IdOutOfTime));
    assert_eq!(call(next, (2, until), take).await, Ok(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn cursors_that_nobody_reads_hold_up_no_other_call() {
    let (_group, client) = alone(&[]).await;
    let db = client.database("default");
    for key in 0..16 {
        db.put([key], vec![key; 1 << 19]).await.unwrap();
    }
    let mut cursors = Vec::new();
    for _ in 0..8 {
        let mut cursor = db.scan(..).page_size(1);
        cursor.next().await.unwrap().unwrap();
        db.put("k", "v").await.unwrap();
        cursors.push(cursor);
    }
    assert_eq!(cursors.pop().unwrap().collect().await.unwrap().len(), 16);
}
