use super::*;

/// Reads `read` and the keys under `range/`, and writes `written` in two databases.
async fn prepare(client: &Client, id: &str) -> Transaction {
    let (db, other) = (&client.database("default"), &client.open_database("other").await.unwrap());
    let txn = client.begin_with(patient().name("payment")).await.unwrap();
    txn.get(db, "read").await.unwrap();
    txn.count(db, Keys::prefix("range/")).await.unwrap();
    txn.apply(Batch::new().put(db, "written", id).put(other, "written", id)).await.unwrap();
    txn.prepare(id).await.map(|_| txn).unwrap()
}

async fn ids(client: &Client) -> Vec<String> {
    client
        .prepared()
        .await
        .unwrap()
        .into_iter()
        .map(|prepared| format!("{} {} {}", prepared.id, prepared.name, prepared.writes))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepared_transaction_holds_off_every_conflicting_writer_through_a_failover() {
    let mut group = Group::new(3).await.started().await;
    let (client, lease) = (group.client(), group.grant(600).await);
    let db = &client.database("default");
    group.put(etcd::PutRequest { lease, ..put("read", "") }).await;
    assert_eq!(prepare(&client, "g1").await.state(), State::Prepared);
    let master = group.master().await;
    group.kill(&[master]);
    assert_eq!((ids(&client).await, read(db, "written").await), (vec!["g1 payment 2".into()], "-".into()));

    let node = group.master_among(&group.others(master)).await;
    let (mut kv, mut leases) = (group.kv(node), etcd::lease_client::LeaseClient::new(group.channel(node)));
    let reader = client.begin_with(patient()).await.unwrap();
    reader.get(db, "written").await.unwrap();
    let (written, phantom, dropped, rival, deleted, revoked) = tokio::join!(
        db.put("written", ""),
        db.put("range/new", ""),
        client.drop_database("other"),
        reader.prepare("g2"),
        kv.delete_range(etcd::DeleteRangeRequest { key: "a".into(), range_end: "z".into(), prev_kv: false }),
        leases.lease_revoke(etcd::LeaseRevokeRequest { id: lease }),
    );
    let obstacle = "the transaction that is prepared under the id \"g1\" is in the way";
    assert_eq!(
        [written, phantom, dropped, rival].map(|result| conflict(result, Conflict::Locked)),
        [obstacle; 4]
    );
    for status in [deleted.unwrap_err(), revoked.unwrap_err()] {
        assert_eq!(status.metadata().get(trailer::DETAIL).unwrap(), obstacle);
    }
    db.put("unrelated", "").await.unwrap();
    refusal(client.begin().await.unwrap().prepare("g1").await, Code::AlreadyExists);

    // Neither a lock nor a compaction can stop it.
    let locker = client.begin_with(patient()).await.unwrap();
    locker.lock(db, "written", LockMode::Exclusive).await.unwrap();
    let revision = group.put(put("later", "")).await;
    client.compact(etcd::CompactionRequest { revision, physical: false }).await.unwrap();
    client.commit_prepared("g1").await.unwrap();
    locker.abort().await;
    assert_eq!([read(db, "written").await, read(&client.database("other"), "written").await], ["g1", "g1"]);
    refusal(client.commit_prepared("g1").await, Code::NotFound);

    prepare(&client, "g3").await;
    client.roll_back_prepared("g3").await.unwrap();
    client.lease_revoke(lease).await.unwrap();
    assert_eq!((ids(&client).await, read(db, "written").await), (vec![], "g1".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn databases_sequences_and_prepared_transactions_come_through_a_backup_and_network_restores() {
    let (old, client) = alone(&[]).await;
    client.create_database("dropped").await.unwrap().put("k", "v").await.unwrap();
    client.drop_database("dropped").await.unwrap();
    client.create_sequence("ids", 1, 1, None).await.unwrap();
    assert_eq!(client.sequence("ids", 10).next().await.unwrap(), 1);
    prepare(&client, "g1").await;
    client.database("other").with_ttl(millis(4000)).put("brief", "").await.unwrap();

    let group = Group::idle(3).with_arguments(&["--check-interval", "1s"]);
    let backup = group.directory.path().join("backup").display().to_string();
    old.command(&["backup", &backup]).await.success();
    run(BINARY, &["restore", &backup, "--name", "n1", "--data-dir", group.data(0).to_str().unwrap()], b"")
        .await
        .success();
    let mut group = group.started().await;
    // The next master has its data from a network restore.
    group.kill(&[0]);
    let client = group.client();
    assert_eq!(ids(&client).await, ["g1 payment 2"]);
    conflict(client.database("default").put("read", "").await, Conflict::Locked);
    client.commit_prepared("g1").await.unwrap();
    assert_eq!(
        (client.sequence("ids", 1).next().await.unwrap(), client.databases().await.unwrap().len()),
        (11, 2)
    );
    eventually("the record expires", async || {
        (pairs(client.database("other").scan(..)).await == "written=g1").then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepared_transaction_commits_on_a_full_disk() {
    let (_group, client) = alone(&["--max-disk", "16MiB"]).await;
    let db = &client.database("default");
    let txn = client.begin_with(patient()).await.unwrap();
    txn.put(db, "promised", vec![1; 256 << 10]).await.unwrap();
    txn.prepare("g1").await.unwrap();
    let mut keys = 0..1000u32;
    let full = loop {
        if let Err(error) = db.put(keys.next().unwrap().to_be_bytes(), vec![2; 128 << 10]).await {
            break error;
        }
    };
    assert!(refusal::<()>(Err(full), Code::ResourceExhausted).contains("the disk is full"));
    client.commit_prepared("g1").await.unwrap();
    assert_eq!(db.get("promised").await.unwrap().unwrap().len(), 256 << 10);
    client.truncate_database("default").await.unwrap();
}
