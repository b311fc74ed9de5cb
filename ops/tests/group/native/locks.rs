use std::process::{Command, Stdio};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn locks_taken_on_replicas_queue_time_out_and_hold_off_writers_of_either_api() {
    let (group, clients) = steady(3).await;
    let db = &clients[0].database("default");
    let holder = clients[1].begin_with(patient().name("holder")).await.unwrap();
    let hasty = clients[2].begin_with(patient().name("hasty").lock_timeout(millis(100))).await.unwrap();
    holder.lock(db, "k", LockMode::Update).await.unwrap();
    hasty.lock_no_wait(db, "other", LockMode::Exclusive).await.unwrap();
    let behind = "transaction \"hasty\" waits for an update lock on key \"k\" of database \"default\", behind transaction \"holder\"";
    assert_eq!(
        conflict(hasty.lock_no_wait(db, "k", LockMode::Update).await, Conflict::Locked),
        format!("the lock is not free: {behind}")
    );
    assert_eq!(
        conflict(hasty.get_for_update(db, "k").await, Conflict::Locked),
        format!("the lock time-out has passed: {behind}")
    );
    conflict(hasty.lock_database_no_wait(db, LockMode::Shared).await, Conflict::Locked);
    hasty.lock(db, "k", LockMode::Shared).await.unwrap();
    hasty.abort().await;

    let mut kv = group.kv(0);
    let (native, added, etcd) = tokio::join!(db.put("k", "native"), db.add("k", 1), kv.put(put("k", "etcd")));
    conflict(added, Conflict::Locked);
    assert_eq!(conflict(native, Conflict::Locked), "transaction \"holder\" holds a lock that is in the way");
    assert_eq!(etcd.unwrap_err().message(), TOO_MANY_REQUESTS);
    db.put("other", "free").await.unwrap();

    holder.lock_database(db, LockMode::Exclusive).await.unwrap();
    holder.put(db, "k", "held").await.unwrap();
    let waiter = clients[2].begin_with(patient()).await.unwrap();
    let (seen, committed) = tokio::join!(waiter.get_for_update(db, "k"), holder.commit());
    assert_eq!((text(seen.unwrap()), committed.is_ok()), ("held".into(), true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadlock_ends_one_transaction_and_names_the_cycle() {
    let (_group, clients) = steady(3).await;
    let db = &clients[0].database("default");
    let (a, b) = (
        clients[0].begin_with(patient().name("a")).await.unwrap(),
        clients[1].begin_with(patient().name("b")).await.unwrap(),
    );
    a.get_for_update(db, "x").await.unwrap();
    b.get_for_update(db, "y").await.unwrap();
    let (of_a, of_b) = tokio::join!(a.get_for_update(db, "y"), b.get_for_update(db, "x"));
    let (victim, error, survivor) = if of_a.is_err() { (a, of_a, b) } else { (b, of_b, a) };
    let cycle = conflict(error, Conflict::Deadlock);
    for [waiter, key, holder] in [["a", "y", "b"], ["b", "x", "a"]] {
        let wait = format!(
            "{waiter:?} waits for an update lock on key {key:?} of database \"default\", behind transaction {holder:?}"
        );
        assert!(cycle.contains(&wait), "{cycle}");
    }
    assert_eq!(victim.state(), State::MustAbort);
    survivor.put(db, "x", "won").await.unwrap();
    survivor.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn locks_go_with_a_killed_client_a_frozen_one_a_killed_replica_and_the_master() {
    let (mut group, clients) = steady(3).await;
    let (master, db) = (group.master().await, &clients[0].database("default"));
    let replicas = group.others(master);
    let is_released = async |key| {
        clients[0].begin_with(patient()).await.unwrap().lock(db, key, LockMode::Exclusive).await.unwrap()
    };
    for (key, signal, timeout) in
        [("killed", rustix::process::Signal::KILL, "1h"), ("frozen", rustix::process::Signal::STOP, "3s")]
    {
        let mut command = Command::new(BINARY);
        command.args(["txn", "--txn-timeout", timeout, "--endpoints", &group.endpoint(replicas[0])]);
        let mut shell = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        std::io::Write::write_all(shell.0.stdin.as_mut().unwrap(), format!("lock {key}\n").as_bytes())
            .unwrap();
        let mut said = [0; 3];
        std::io::Read::read_exact(shell.0.stdout.as_mut().unwrap(), &mut said).unwrap();
        assert_eq!(&said, b"OK\n");
        shell.signal(signal);
        is_released(key).await;
    }

    let stranded = clients[1].begin_with(patient()).await.unwrap();
    stranded.lock(db, "stranded", LockMode::Exclusive).await.unwrap();
    group.kill(&[replicas[0]]);
    is_released("stranded").await;
    assert!(
        matches!(stranded.get(db, "k").await, Err(Error::Unavailable(_)))
            && stranded.state() == State::MustAbort
    );
    group.start(replicas[0]);
    group.settled().await;

    let (locking, plain) =
        (clients[2].begin_with(patient()).await.unwrap(), clients[2].begin_with(patient()).await.unwrap());
    locking.get_for_update(db, "k").await.unwrap();
    locking.put(db, "k", "locking").await.unwrap();
    plain.put(db, "k", "plain").await.unwrap();
    group.kill(&[master]);
    group.master_among(&replicas).await;
    assert!(conflict(locking.commit().await, Conflict::Changed).contains("has lost its locks"));
    plain.commit().await.unwrap();
    assert_eq!(read(&clients[2].database("default"), "k").await, "plain");
}
