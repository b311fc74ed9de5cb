//! A client keeps working when another tokio runtime has made calls with it, and then stops.
//!
//! Runtimes cannot share a paused clock, so these tests run in real time.

use std::time::Duration;

use matchpoint_client::Client;
use matchpoint_client::v1::RequestId;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

use crate::mock::Group;

/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(25);
const POLL: Duration = Duration::from_millis(10);

/// The runtime that makes the client and runs the mock nodes. It runs all the time.
fn home_runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

/// Its tasks run only during `block_on`.
fn temporary_runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn client_on(runtime: &Runtime, group: &Group, nodes: &[usize]) -> Client {
    let _entered = runtime.enter();
    group.client(nodes).with_timeout(PATIENCE)
}

/// Returns the node that answered.
async fn put(client: Client) -> usize {
    client.database("db").put("key", "value").await.unwrap().revision as usize
}

fn run_until(runtime: &Runtime, mut is_done: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !is_done().await {
            sleep(POLL).await;
        }
    };
    runtime.block_on(async { timeout(PATIENCE, poll).await }).expect("the condition never held");
}

#[test]
fn a_move_during_calls_from_another_runtime_does_not_depend_on_that_runtime() {
    let (home, temporary, group) = (home_runtime(), temporary_runtime(), Group::with_master(2));
    let client = client_on(&home, &group, &[0, 2]);
    group.state().nodes[2].refuses_connections = true;
    assert_eq!(home.block_on(put(client.clone())), 0);
    // The master stays out of reach for the check that this call has started.
    run_until(&home, async || group.state().nodes[0].probes >= 2);
    group.state().nodes[2].refuses_connections = false;
    run_until(&temporary, async || put(client.clone()).await == 2);

    let sent = group.state().writes.len();
    assert_eq!(home.block_on(put(client.clone())), 2, "while the other runtime is idle");
    drop(temporary);
    assert_eq!(home.block_on(put(client)), 2, "after it is dropped");
    assert_eq!(group.state().writes.len(), sent + 2);
}

#[test]
fn a_pipeline_whose_runtime_is_dropped_gets_no_more_calls() {
    let (home, temporary, group) = (home_runtime(), temporary_runtime(), Group::with_master(0));
    let client = client_on(&home, &group, &[0]);
    temporary.block_on(put(client.clone()));
    drop(temporary);
    home.block_on(put(client));
    assert_eq!(group.state().writes.len(), 2);
}

#[test]
fn a_write_is_sent_again_when_the_runtime_of_its_pipeline_is_dropped() {
    let (home, temporary, group) = (home_runtime(), temporary_runtime(), Group::with_master(0));
    let client = client_on(&home, &group, &[0]);
    temporary.block_on(put(client.clone()));
    let _release = group.hold_next_answer();
    let write = home.spawn(put(client));
    run_until(&temporary, async || group.state().hold.is_none());
    drop(temporary);
    home.block_on(write).unwrap();

    let ids: Vec<_> = group.state().writes.iter().map(|write| write.id.unwrap()).collect();
    assert_eq!(ids[1..], [ids[1], RequestId { is_retry: true, ..ids[1] }]);
}

#[test]
fn the_tracker_probes_again_after_the_runtime_of_a_probe_is_dropped() {
    let (home, temporary, group) = (home_runtime(), temporary_runtime(), Group::with_master(2));
    let client = client_on(&home, &group, &[0, 2]);
    group.delay_probes(2, PATIENCE * 10);
    assert_eq!(temporary.block_on(put(client.clone())), 0);
    // The search has probed node 0 once. The tracker starts its probes of both nodes together.
    run_until(&temporary, async || group.state().nodes[0].probes >= 2);
    drop(temporary);

    // This is too slow for a search, so it takes the tracker to find the master.
    group.delay_probes(2, Duration::from_millis(300));
    run_until(&home, async || put(client.clone()).await == 2);
}
