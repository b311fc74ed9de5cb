//! The classic anomalies, each played by two transactions on `x=10 y=20`.

use super::*;

/// Whether each can happen when serializable, under snapshot isolation and under read-committed.
const TABLE: [(&str, [bool; 3]); 8] = [
    ("dirty write", [false, false, false]),
    ("dirty read", [false, false, false]),
    ("lost update", [false, false, true]),
    ("lost update with get_for_update", [false, false, false]),
    ("read skew", [false, false, true]),
    ("phantom", [false, false, true]),
    ("write skew", [false, true, true]),
    ("write skew through a phantom", [false, true, true]),
];

async fn commits(txn: &Transaction) -> bool {
    match txn.commit().await {
        Ok(_) => assert_eq!(txn.state(), State::Committed),
        refused => assert!(
            conflict(refused, Conflict::Changed).contains("has changed") && txn.state() == State::Aborted
        ),
    }
    txn.state() == State::Committed
}

async fn happens(anomaly: &str, db: &Database, [a, b]: &[Transaction; 2]) -> bool {
    let get = async |txn: &Transaction, key| text(txn.get(db, key).await.unwrap());
    let put = async |txn: &Transaction, key, value: &str| txn.put(db, key, value).await.unwrap();
    match anomaly {
        "dirty write" => {
            for (txn, key, value) in [(a, "x", "a"), (b, "x", "b"), (b, "y", "b"), (a, "y", "a")] {
                put(txn, key, value).await;
            }
            assert!(commits(a).await);
            commits(b).await;
            read(db, "x").await != read(db, "y").await
        }
        "dirty read" => {
            put(a, "x", "11").await;
            let seen = [get(b, "x").await, read(db, "x").await];
            a.abort().await;
            seen != ["10", "10"] || read(db, "x").await != "10"
        }
        "lost update" => {
            assert_eq!([get(a, "x").await, get(b, "x").await], ["10", "10"]);
            put(a, "x", "11").await;
            put(b, "x", "11").await;
            assert!(commits(a).await);
            commits(b).await
        }
        "lost update with get_for_update" => {
            let increment = async |txn: &Transaction| {
                let old: u32 = text(txn.get_for_update(db, "x").await.unwrap()).parse().unwrap();
                put(txn, "x", &(old + 1).to_string()).await;
                assert!(commits(txn).await);
            };
            tokio::join!(increment(a), increment(b));
            read(db, "x").await != "12"
        }
        "read skew" => {
            assert_eq!(get(a, "x").await, "10");
            put(b, "x", "5").await;
            put(b, "y", "25").await;
            assert!(commits(b).await);
            get(a, "y").await != "20"
        }
        "phantom" => {
            let before = pairs(a.scan(db, ..)).await;
            put(b, "z", "30").await;
            assert!(commits(b).await);
            pairs(a.scan(db, ..)).await != before
        }
        "write skew" => {
            for (txn, other, own) in [(a, "y", "x"), (b, "x", "y")] {
                assert_ne!(get(txn, other).await, "0");
                put(txn, own, "0").await;
            }
            assert!(commits(a).await);
            commits(b).await
        }
        _ => {
            for (txn, key) in [(a, "seat/a"), (b, "seat/b")] {
                assert_eq!(txn.count(db, Keys::prefix("seat/")).await.unwrap(), 0);
                put(txn, key, "taken").await;
            }
            assert!(commits(a).await);
            commits(b).await
        }
    }
}

/// With three nodes, the two transactions run on the two replicas.
async fn check_table(size: usize) {
    let (_group, clients) = steady(size).await;
    let db = &clients[0].create_database("db").await.unwrap();
    for (anomaly, expected) in TABLE {
        let mut found = Vec::new();
        for isolation in [Isolation::Serializable, Isolation::Snapshot, Isolation::ReadCommitted] {
            clients[0]
                .apply(Batch::new().delete_range(db, ..).put(db, "x", "10").put(db, "y", "20"))
                .await
                .unwrap();
            let begin = async |node: usize| {
                clients[node % size].begin_with(patient().isolation(isolation)).await.unwrap()
            };
            found.push(happens(anomaly, db, &[begin(1).await, begin(2).await]).await);
        }
        assert_eq!(found, expected, "{anomaly}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_isolation_level_allows_just_its_anomalies_on_one_node() {
    check_table(1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_isolation_level_allows_just_its_anomalies_on_three_nodes() {
    check_table(3).await;
}
