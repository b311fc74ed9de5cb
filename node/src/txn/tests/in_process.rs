//! Runs transactions in process, as a caller other than the server would.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::{Isolation, LockMode, Position};
use matchpoint_engine::Span;
use matchpoint_replication::{Member, OsHost};

use super::start_alone;
use crate::access::{Authorizer, Caller, PolicyCache};
use crate::error::Kind;
use crate::txn::{
    CommitOptions, Lock, Mutated, Mutation, Options, Scan, StepError, Transaction, Transactions,
};

struct Group {
    member: Arc<Member>,
    transactions: Arc<Transactions>,
    authorizer: Authorizer,
}

impl Group {
    async fn start() -> Self {
        let (member, reads, writes) = start_alone(Arc::new(OsHost)).await;
        Self {
            transactions: Transactions::new(member.clone(), reads, writes, Arc::default()),
            authorizer: Authorizer { policy: PolicyCache::start(member.clone()), caller: Caller::OWN },
            member,
        }
    }

    async fn begin_with(&self, options: Options) -> Transaction {
        self.transactions.begin(self.authorizer.clone(), options).await.unwrap()
    }

    async fn begin(&self) -> Transaction {
        self.begin_with(Options::default()).await
    }

    /// Puts one key in a transaction of its own.
    async fn set(&self, key: &'static str, value: &'static str) {
        let mut transaction = self.begin().await;
        put(&mut transaction, key, value).await;
        transaction.commit(CommitOptions::default()).await.unwrap();
    }

    async fn stop(self) {
        self.member.stop().await.unwrap();
    }
}

async fn get(transaction: &mut Transaction, key: &'static str) -> Option<Bytes> {
    transaction.get(String::new(), key.into()).await.unwrap().map(|record| record.value)
}

async fn put(transaction: &mut Transaction, key: &'static str, value: &'static str) {
    let put = Mutation::Put { database: String::new(), key: key.into(), value: value.into(), ttl_ms: 0 };
    transaction.mutate(vec![put]).await.unwrap();
}

fn exclusive(key: &'static str) -> Lock {
    Lock { database: String::new(), key: Some(key.into()), mode: LockMode::Exclusive, no_wait: true }
}

#[track_caller]
fn assert_refused(error: StepError, kind: Kind) {
    assert!(matches!(&error, StepError::Refused(error) if error.kind() == kind), "{error:?}");
}

#[track_caller]
fn assert_ended(error: StepError, kind: Kind) {
    assert!(matches!(&error, StepError::Ended(error) if error.kind() == kind), "{error:?}");
}

#[tokio::test]
async fn others_see_a_transactions_writes_only_after_its_commit() {
    let group = Group::start().await;
    let mut writer = group.begin().await;
    put(&mut writer, "a", "1").await;
    assert_eq!(get(&mut writer, "a").await.unwrap(), "1");
    let mut earlier = group.begin().await;
    assert_eq!(group.transactions.open_count(), 2);

    let committed = writer.commit(CommitOptions::default()).await.unwrap();
    assert_eq!(committed.revision, earlier.revision() + 1);
    assert!(committed.token.is_some());
    assert_eq!(get(&mut earlier, "a").await, None);
    assert_eq!(get(&mut group.begin().await, "a").await.unwrap(), "1");
    assert_ended(writer.commit(CommitOptions::default()).await.unwrap_err(), Kind::Invalid);

    drop((writer, earlier));
    assert_eq!(group.transactions.open_count(), 0);
    group.stop().await;
}

#[tokio::test]
async fn a_commit_conflicts_if_a_key_that_it_read_has_changed_unless_it_reads_committed() {
    let group = Group::start().await;
    let mut serializable = group.begin().await;
    let mut relaxed =
        group.begin_with(Options { isolation: Isolation::ReadCommitted, ..Options::default() }).await;
    for (transaction, key) in [(&mut serializable, "b"), (&mut relaxed, "c")] {
        assert_eq!(get(transaction, "a").await, None);
        put(transaction, key, "2").await;
    }
    group.set("a", "1").await;

    assert_ended(serializable.commit(CommitOptions::default()).await.unwrap_err(), Kind::Conflict);
    relaxed.commit(CommitOptions::default()).await.unwrap();
    let mut later = group.begin().await;
    assert_eq!(get(&mut later, "b").await, None);
    assert_eq!(get(&mut later, "c").await.unwrap(), "2");
    group.stop().await;
}

#[tokio::test]
async fn a_scan_shows_own_writes_page_by_page_and_a_savepoint_undoes_them() {
    let group = Group::start().await;
    group.set("a", "1").await;
    group.set("c", "3").await;
    let mut transaction = group.begin().await;
    put(&mut transaction, "b", "2").await;
    transaction.savepoint("three keys".into()).unwrap();
    let delete = Mutation::DeleteRange { database: String::new(), keys: Span::ALL };
    let mutated = transaction.mutate(vec![delete]).await.unwrap();
    assert_eq!(mutated, Mutated { is_declined: false, deleted: 3, sum: None });
    assert_eq!(transaction.count(String::new(), Span::ALL).await.unwrap(), 0);
    assert_refused(transaction.roll_back_to("unknown").unwrap_err(), Kind::NotFound);
    transaction.roll_back_to("three keys").unwrap();

    let mut scan = Scan { page_records: 2, ..Scan::new(String::new(), Span::ALL) };
    let first = transaction.scan(scan.clone()).await.unwrap();
    scan.resume = Some(Position { key: "b".into(), ..Position::default() });
    let second = transaction.scan(scan).await.unwrap();
    assert!(first.more && !second.more);
    let keys: Vec<_> = first.records.into_iter().chain(second.records).map(|record| record.key).collect();
    assert_eq!(keys, ["a", "b", "c"]);
    group.stop().await;
}

#[tokio::test]
async fn a_transaction_that_waits_for_a_lock_reads_what_the_last_owner_wrote() {
    let group = Group::start().await;
    let mut owner = group.begin().await;
    let mut waiter = group.begin().await;
    owner.lock(exclusive("a")).await.unwrap();
    assert_refused(waiter.lock(exclusive("a")).await.unwrap_err(), Kind::Locked);

    let write_and_release = async move {
        put(&mut owner, "a", "1").await;
        owner.commit(CommitOptions::default()).await.unwrap();
    };
    let (record, ()) = tokio::join!(waiter.get_for_update(String::new(), "a".into()), write_and_release);
    assert_eq!(record.unwrap().unwrap().value, "1");
    put(&mut waiter, "a", "2").await;
    waiter.commit(CommitOptions::default()).await.unwrap();
    group.stop().await;
}

#[tokio::test]
async fn a_prepared_transaction_keeps_its_id_and_shows_no_write() {
    let group = Group::start().await;
    let mut first = group.begin().await;
    put(&mut first, "a", "1").await;
    first.prepare("id".into(), CommitOptions::default()).await.unwrap();

    let mut second = group.begin().await;
    assert_eq!(get(&mut second, "a").await, None);
    assert_ended(second.prepare("id".into(), CommitOptions::default()).await.unwrap_err(), Kind::Exists);
    group.stop().await;
}

#[tokio::test]
async fn a_transaction_is_interrupted_at_its_time_out() {
    let group = Group::start().await;
    let transaction =
        group.begin_with(Options { timeout: Duration::from_millis(1), ..Options::default() }).await;
    assert_eq!(transaction.interruption().await.kind(), Kind::TimedOut);
    group.stop().await;
}

#[tokio::test]
async fn a_step_or_a_commit_after_the_time_out_fails_as_the_interruption_does() {
    let group = Group::start().await;
    let mut transaction =
        group.begin_with(Options { timeout: Duration::from_millis(1), ..Options::default() }).await;
    let timed_out = transaction.interruption().await;
    let step = transaction.get(String::new(), "key".into()).await.err();
    let commit = transaction.commit(CommitOptions::default()).await.err();
    for error in [step, commit] {
        assert!(matches!(&error, Some(StepError::Ended(error)) if *error == timed_out), "{error:?}");
    }
    group.stop().await;
}

#[tokio::test]
async fn a_step_that_the_caller_refuses_is_counted() {
    let group = Group::start().await;
    let mut transaction = group.begin().await;
    assert_refused(transaction.refuse::<()>(Kind::Invalid.because("malformed")).unwrap_err(), Kind::Invalid);
    put(&mut transaction, "key", "value").await;
    assert_eq!(group.transactions.oldest(1)[0].steps, 2);
    group.stop().await;
}
