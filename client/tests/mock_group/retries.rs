//! What the client sends again, and for how long.

use std::time::Duration;

use matchpoint_client::etcd::{PutRequest, RangeRequest};
use matchpoint_client::v1::failure::Code;
use matchpoint_client::v1::write::Change;
use matchpoint_client::{Conflict, Error, State, Written, trailer};
use tokio::time::Instant;
use tonic::Status;

use crate::mock::Fault::{BrokenStream, Failure};
use crate::mock::{Fault, Group};

const ALL: &[usize] = &[0, 1, 2];
const TIMEOUT: Duration = Duration::from_secs(3);

fn not_applied() -> Status {
    let mut status = Status::unavailable("no master");
    status.metadata_mut().insert(trailer::OUTCOME, trailer::NOT_APPLIED.parse().unwrap());
    status
}

/// Makes one native write, and describes each message that reached a node.
async fn write_through(faults: impl IntoIterator<Item = Fault>) -> (Result<Written, Error>, Vec<String>) {
    let group = Group::with_master(0);
    group.state().faults.extend(faults);
    let result = group.client(ALL).with_timeout(TIMEOUT).database("db").put("key", "value").await;
    (result, sent_writes(&group))
}

fn sent_writes(group: &Group) -> Vec<String> {
    let state = group.state();
    let describe = |write: &matchpoint_client::v1::Write| {
        let id = write.id.unwrap();
        let what = if matches!(write.change, Some(Change::Resolve(_))) { "resolve" } else { "write" };
        format!("{what} {}{}", id.number, if id.is_retry { " again" } else { "" })
    };
    state.writes.iter().map(describe).collect()
}

#[tokio::test(start_paused = true)]
async fn an_etcd_write_is_sent_again_only_if_it_had_no_effect() {
    let group = Group::with_master(0);
    group.state().statuses.extend([not_applied(), not_applied(), Status::unavailable("lost")]);
    let result = group.client(ALL).put(PutRequest::default()).await;
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
    assert_eq!(group.state().etcd_calls, 3);
}

#[tokio::test(start_paused = true)]
async fn an_etcd_read_is_sent_again_until_it_is_refused() {
    let group = Group::with_master(0);
    group.state().statuses.extend([Status::unavailable("lost"), Status::out_of_range("compacted")]);
    let result = group.client(ALL).range(RangeRequest::default()).await;
    assert!(matches!(result, Err(Error::Refused { code: tonic::Code::OutOfRange, .. })), "{result:?}");
    assert_eq!(group.state().etcd_calls, 2);
}

#[tokio::test(start_paused = true)]
async fn retries_use_the_timeout_and_no_more() {
    let group = Group::with_master(0);
    group.state().statuses.extend(vec![not_applied(); 1000]);
    let started = Instant::now();
    let result = group.client(ALL).with_timeout(TIMEOUT).put(PutRequest::default()).await;
    assert!(matches!(result, Err(Error::Unavailable(_))), "{result:?}");
    assert_eq!((started.elapsed().as_millis(), group.state().etcd_calls), (2900, 59));
}

#[tokio::test(start_paused = true)]
async fn a_call_gives_up_early_if_nobody_listens() {
    let group = Group::with_master(0);
    group.state().nodes.iter_mut().for_each(|node| node.refuses_connections = true);
    let client = group.client(ALL);
    let started = Instant::now();
    assert!(matches!(client.put(PutRequest::default()).await, Err(Error::Unavailable(_))));
    assert!(matches!(client.database("db").put("key", "").await, Err(Error::Unavailable(_))));
    assert!(matches!(client.health().await, Err(Error::Unavailable(_))));
    assert_eq!(started.elapsed().as_secs(), 3 * 2);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_old_nodes_lack_tries_every_node() {
    let group = Group::with_master(0);
    group.state().nodes[..2].iter_mut().for_each(|node| node.is_old = true);
    group.delay_probes(2, Duration::from_secs(1));
    group.client(ALL).members().await.unwrap();

    group.state().nodes[2].is_old = true;
    let result = group.client(ALL).members().await;
    assert!(matches!(result, Err(Error::Refused { code: tonic::Code::Unimplemented, .. })), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn a_native_write_keeps_its_id_once_its_outcome_is_in_doubt() {
    let faults = [Code::IdOutOfTime, Code::Unavailable, Code::OutcomeUnknown, Code::Unavailable].map(Failure);
    let (result, sent) = write_through(faults).await;
    result.unwrap();
    assert_eq!(sent, ["write 1", "write 2", "write 2", "write 2 again", "write 2 again"]);

    let (result, sent) = write_through([BrokenStream, Failure(Code::IdOutOfTime)]).await;
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
    assert_eq!(sent, ["write 1", "write 1 again"]);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_of_a_retry_counts_only_once_the_first_attempt_is_ruled_out() {
    let (result, sent) =
        write_through([BrokenStream, Failure(Code::TooFewReplicas), Failure(Code::NotCommitted)]).await;
    assert!(matches!(result, Err(Error::TooFewReplicas(_))), "{result:?}");
    assert_eq!(sent, ["write 1", "write 1 again", "resolve 1 again"]);

    let (result, _) = write_through([BrokenStream, Failure(Code::NoSpace)]).await;
    result.unwrap();

    let (result, _) = write_through([BrokenStream, Failure(Code::Locked), Failure(Code::Locked)]).await;
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn a_native_write_that_runs_out_of_time_is_unknown_only_after_a_doubt() {
    let unavailable = vec![Failure(Code::Unavailable); 1000];
    let (result, _) = write_through(unavailable.clone()).await;
    assert!(matches!(result, Err(Error::Unavailable(_))), "{result:?}");

    let (result, _) = write_through([BrokenStream].into_iter().chain(unavailable)).await;
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn a_commit_whose_answer_is_lost_is_resolved_and_not_sent_again() {
    let group = Group::with_master(0);
    group.state().faults.extend([Failure(Code::IdOutOfTime), BrokenStream]);
    let transaction = group.client(ALL).begin().await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(transaction.state(), State::Committed);
    assert_eq!(group.state().commits.len(), 2);
    assert_eq!(sent_writes(&group), ["resolve 2 again"]);
}

#[tokio::test(start_paused = true)]
async fn transact_runs_again_after_a_conflict_but_not_after_an_unknown_outcome() {
    let group = Group::with_master(0);
    let client = group.client(ALL).with_timeout(TIMEOUT);
    let faults = [Failure(Code::Conflict), BrokenStream, Failure(Code::NotCommitted), BrokenStream];
    group.state().faults.extend(faults.into_iter().chain([Failure(Code::IdOutOfTime)]));
    let result = client.transact(|_| async { Ok(()) }).await;
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
    assert_eq!(group.state().commits.len(), 3);

    group.state().faults.extend(vec![Failure(Code::Conflict); 1000]);
    let started = Instant::now();
    let result = client.transact(|_| async { Ok(()) }).await;
    assert!(matches!(result, Err(Error::Conflict { kind: Conflict::Changed, .. })), "{result:?}");
    assert!((2600..2800).contains(&started.elapsed().as_millis()), "{:?}", started.elapsed());
}

/// This checks at compile time. A generic driver can lose `Send` without any error in the crate itself.
#[tokio::test]
async fn every_kind_of_retried_call_can_be_spawned() {
    fn is_send(_: impl Future + Send) {}
    let client = Group::with_master(0).client(ALL);
    let database = &client.database("db");
    is_send(async {
        client.put(PutRequest::default()).await?;
        client.members().await?;
        client.status().await;
        client.health().await?;
        client.backup(Default::default(), None).await?;
        client.dump(Default::default()).await?;
        client.watch(Default::default()).await?.next_events().await?;
        database.get("key").await?;
        database.put("key", "value").await?;
        database.scan(..).next().await?;
        client.transact(|txn| async move { txn.put(database, "key", "value").await }).await
    });
}
