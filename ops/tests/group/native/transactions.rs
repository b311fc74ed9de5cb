use futures_util::future::join_all;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_reads_its_own_writes_across_databases_and_goes_back_to_savepoints() {
    let (_group, client) = alone(&[]).await;
    let (db, tags) =
        (&client.database("default"), &client.create_database_with_duplicates("tags").await.unwrap());
    client
        .apply(Batch::new().put(db, "a", "1").put(db, "c", "3").put(db, "e", "5").put(tags, "k", "m"))
        .await
        .unwrap();

    let txn = client.begin_with(patient()).await.unwrap();
    txn.apply(Batch::new().put(db, "b", "2").put(db, "c", "33").delete(db, "e").put(tags, "k", "a"))
        .await
        .unwrap();
    txn.savepoint("first").await.unwrap();
    assert_eq!((txn.delete_range(db, "a".."c").await.unwrap(), txn.delete(tags, "k").await.unwrap()), (2, 2));
    txn.savepoint("second").await.unwrap();
    txn.put(db, "f", "6").await.unwrap();
    assert_eq!(pairs(txn.scan(db, ..)).await, "c=33 f=6");
    txn.roll_back_to("first").await.unwrap();
    assert_eq!(refusal(txn.roll_back_to("second").await, Code::NotFound), "there is no savepoint \"second\"");
    assert!(!txn.apply(Batch::new().put(db, "g", "7").put_if_absent(db, "b", "")).await.unwrap());
    assert_eq!(pairs(txn.scan(db, ..).reverse().page_size(1)).await, "c=33 b=2 a=1");
    assert_eq!(pairs(db.scan(..)).await, "a=1 c=3 e=5");

    let written = txn.commit().await.unwrap().unwrap();
    assert_eq!([pairs(db.scan(..)).await, pairs(tags.scan(..)).await], ["a=1 b=2 c=33", "k=a k=m"]);
    assert_eq!(
        [db.get_record("b").await, tags.get_record("k").await].map(|found| found.unwrap().unwrap().revision),
        [written.revision; 2]
    );
    refusal(txn.get(db, "a").await, Code::FailedPrecondition);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_etcd_write_an_ended_lease_a_truncation_and_a_compaction_each_make_a_commit_conflict() {
    let (group, client) = alone(&["--history-retention", "0"]).await;
    let (db, other) = (&client.database("default"), &client.create_database("other").await.unwrap());
    let lease = group.grant(600).await;
    group.put(etcd::PutRequest { lease, ..put("leased", "") }).await;
    let begin = async |key| {
        let txn = client.begin_with(patient()).await.unwrap();
        txn.get(db, key).await.unwrap();
        txn.put(other, "k", "v").await.map(|()| txn).unwrap()
    };
    let [absent, leased, truncated] =
        [begin("absent").await, begin("leased").await, begin("unchanged").await];
    group.put(put("absent", "")).await;
    assert_eq!(
        conflict(absent.commit().await, Conflict::Changed),
        "key \"absent\" of database \"default\" has changed meanwhile"
    );
    client.lease_revoke(lease).await.unwrap();
    conflict(leased.commit().await, Conflict::Changed);
    client.truncate_database("other").await.unwrap();
    assert!(conflict(truncated.commit().await, Conflict::Changed).starts_with("database \"other\" has been"));

    let old = begin("k").await;
    let revision = group.put(put("later", "")).await;
    client.compact(etcd::CompactionRequest { revision, physical: false }).await.unwrap();
    conflict(old.get(db, "k").await, Conflict::Outdated);
    assert_eq!(old.state(), State::MustAbort);
    conflict(old.commit().await, Conflict::Outdated);
    old.abort().await;
    assert_eq!((old.state(), other.count(..).await.unwrap()), (State::Aborted, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_outlasts_its_time_out_or_its_limits_is_told_so() {
    let (_group, client) = alone(&[]).await;
    let db = &client.database("default");
    let txn = client.begin_with(TransactionOptions::new().name("slow").timeout(millis(200))).await.unwrap();
    let error = eventually("it times out", async || txn.put(db, "k", "v").await.err()).await;
    assert!(refusal::<()>(Err(error), Code::DeadlineExceeded).starts_with("transaction \"slow\" is aborted"));
    assert_eq!((txn.state(), read(db, "k").await), (State::MustAbort, "-".into()));

    let txn = client.begin_with(patient()).await.unwrap();
    let value = vec![1; 8 << 20];
    for key in ["a", "b", "c"] {
        txn.put(db, key, &value).await.unwrap();
    }
    assert!(
        refusal(txn.put(db, "d", &value).await, Code::InvalidArgument).contains("over the limit of 33554432")
    );
    txn.commit().await.unwrap();
    assert_eq!(db.count(..).await.unwrap(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_transaction_runs_on_a_replica_that_has_no_master() {
    let (mut group, clients) = steady(3).await;
    let (master, db) = (group.master().await, &clients[0].database("default"));
    db.put("k", "v").await.unwrap();
    group.settled().await;
    group.kill(&[master, group.others(master)[1]]);
    let txn = clients[1]
        .clone()
        .with_consistency(Consistency::OwnWrites)
        .begin_with(patient().read_only())
        .await
        .unwrap();
    assert_eq!(pairs(txn.scan(db, ..)).await, "k=v");
    assert_eq!(refusal(txn.put(db, "k", "w").await, Code::InvalidArgument), "the transaction is read-only");
    assert_eq!(txn.commit().await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_counts_each_increment_once_through_conflicts_kills_and_a_frozen_master() {
    let mut group = Group::new(3).await.started().await;
    let client = &group.client();
    let (db, is_over) = (&client.database("default"), &std::sync::atomic::AtomicBool::new(false));
    let increment = |txn: Transaction, locks| async move {
        let old = if locks { txn.get_for_update(db, "n").await? } else { txn.get(db, "n").await? };
        txn.put(db, "n", (text(old).parse().unwrap_or(0) + 1).to_string()).await
    };
    let work = |locks| async move {
        let mut count = 0;
        while !is_over.load(std::sync::atomic::Ordering::Relaxed) {
            client.transact(|txn| increment(txn, locks)).await.unwrap();
            count += 1;
        }
        count
    };
    let (counts, ()) = tokio::join!(join_all([false, false, false, true, true].map(work)), async {
        for freezes in [false, true, false] {
            let (master, start) = (group.master().await, read(db, "n").await.parse().unwrap_or(0));
            if freezes {
                group.pause(master)
            } else {
                group.kill(&[master])
            }
            eventually("increments go on", async || {
                (read(db, "n").await.parse().unwrap_or(0) > start + 50).then_some(())
            })
            .await;
            if freezes {
                group.resume(master)
            } else {
                group.start(master)
            }
            group
                .status_when(master, "it follows", |status| {
                    status.role() == v1::Role::Replica && status.master.is_some()
                })
                .await;
        }
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
    });
    assert_eq!(read(db, "n").await, counts.iter().sum::<u32>().to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_no_majority_answers_is_possibly_committed() {
    let (group, clients) = steady(3).await;
    let txn = clients[0]
        .clone()
        .with_timeout(millis(3000))
        .begin_with(patient().lock_timeout(millis(0)))
        .await
        .unwrap();
    txn.put(&clients[0].database("default"), "k", "v").await.unwrap();
    group.others(group.master().await).into_iter().for_each(|replica| group.pause(replica));
    assert!(matches!(txn.commit().await, Err(Error::Unknown(_))));
    txn.abort().await;
    assert_eq!(txn.state(), State::PossiblyCommitted);
}

#[tokio::test(flavor = "multi_thread")]
async fn snapshots_that_write_different_values_of_one_key_conflict() {
    let (_group, client) = alone(&[]).await;
    let tags = &client.create_database_with_duplicates("tags").await.unwrap();
    let begin = async |value| {
        let txn = client.begin_with(patient().isolation(Isolation::Snapshot)).await.unwrap();
        txn.delete(tags, "k").await.unwrap();
        txn.put(tags, "k", value).await.unwrap();
        txn
    };
    let (first, second) = (begin("a").await, begin("b").await);
    first.commit().await.unwrap();
    conflict(second.commit().await, Conflict::Changed);
    assert_eq!(pairs(tags.scan(..)).await, "k=a");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clients_timeout_ends_a_transact_that_waits_for_a_lock() {
    let (_group, client) = alone(&[]).await;
    let (db, holder) = (&client.database("default"), client.begin_with(patient()).await.unwrap());
    holder.get_for_update(db, "k").await.unwrap();
    let hasty = client.clone().with_timeout(millis(2000));
    let waited = hasty.transact_with(patient(), |txn| async move { txn.get_for_update(db, "k").await }).await;
    assert!(
        matches!(&waited, Err(Error::Unavailable(cause)) if cause.contains("client's timeout")),
        "{waited:?}"
    );
    holder.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_whose_first_step_is_late_can_be_tried_again() {
    let (group, _) = alone(&[]).await;
    let mut store = v1::store_client::StoreClient::new(group.channel(0));
    let mut replies = store.transact(futures_util::stream::pending::<v1::Step>()).await.unwrap().into_inner();
    let reply = replies.message().await.unwrap().unwrap();
    let Some(v1::step_reply::Kind::Failure(failure)) = reply.kind else { panic!("{reply:?}") };
    assert_eq!((failure.code(), reply.is_last), (v1::failure::Code::Unavailable, true), "{failure:?}");
}
