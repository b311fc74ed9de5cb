//! `export-etcd`, to a real etcd.

use matchpoint_client::Client;
use matchpoint_client::etcd::*;

use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn an_export_checks_that_all_fits_and_keeps_leases_and_the_order_of_a_locks_waiters() {
    let group = Group::new(1).await.started().await.with_users().await;
    let etcd = Etcd::start(group.directory.path()).await;
    let (client, target) =
        (group.client(), Client::for_etcd([etcd.endpoint()]).unwrap().with_timeout(PATIENCE));
    for id in [9, 3, 6] {
        client.lease_grant(LeaseGrantRequest { id, ttl: 900 }).await.unwrap();
        group.put(PutRequest { lease: id, ..put(format!("lock/{id}"), "") }).await;
    }
    group.fill(0..300).await;
    let export = async |flags: &[&str]| {
        group.command(&[&["export-etcd", "--to", &etcd.endpoint(), "--json"], flags].concat()).await
    };
    export(&[]).await.failure("etcd would be open to anyone");
    group.put(put("large", vec![1; 1_600_000])).await;
    export(&["--accept-open"]).await.failure("\"large\" is too large for etcd");
    group.put(put("large", vec![1; 1_572_500])).await;
    export(&["--accept-open", "--quota-backend-bytes", "2MiB"]).await.failure("may not fit etcd's quota");
    group.command(&["put", "brief", "", "--ttl", "1h"]).await.success();
    export(&["--accept-open"]).await.failure("cannot hold the time to live of \"brief\"");
    client.create_database("native").await.unwrap();
    export(&["--accept-open"]).await.failure("cannot hold the database \"native\"");
    assert_eq!(target.range(prefix("")).await.unwrap().header.unwrap().revision, 1);

    let summary = export(&["--accept-open", "--accept-loss"]).await.json();
    let number = |field: &str| summary[field].as_i64().unwrap();
    assert!(
        number("revision") + number("bump_revision") > number("source_revision") && number("leases") == 3
    );
    let held = async |store: &Client| {
        let pairs = store.range(prefix("")).await.unwrap().kvs.into_iter();
        pairs.map(|pair| (pair.key, pair.value, pair.lease)).collect::<Vec<_>>()
    };
    assert!(held(&target).await == held(&client).await);
    let waiters = target.range(prefix("lock/")).await.unwrap().kvs;
    assert!(
        [&waiters[2], &waiters[0], &waiters[1]].is_sorted_by(|a, b| a.create_revision < b.create_revision)
    );
    assert_eq!(
        target.lease_time_to_live(LeaseTimeToLiveRequest { id: 3, keys: false }).await.unwrap().granted_ttl,
        900
    );
    export(&["--accept-open", "--accept-loss"]).await.failure("export to a new one");
}
