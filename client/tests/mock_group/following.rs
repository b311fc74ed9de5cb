//! Native calls end up at the master, and never wait for the client to find it.

use std::time::Duration;

use matchpoint_client::Client;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::mock::Group;

const ALL: &[usize] = &[0, 1, 2];
const PACE: Duration = Duration::from_millis(100);
/// Enough calls for a minute.
const CALLS: usize = 600;
/// A call may wait for the master's head start in a search, but not for a slow node.
const MAX_WAIT: Duration = Duration::from_millis(50);
const NEVER: Duration = Duration::from_secs(1 << 20);

#[derive(Clone, Copy)]
enum Call {
    Put,
    Transaction,
}

/// Makes one call, and returns the node that answered it.
async fn call(client: &Client, call: Call) -> usize {
    let started = Instant::now();
    let written = match call {
        Call::Put => client.database("db").put("key", "value").await.unwrap(),
        Call::Transaction => client.begin().await.unwrap().commit().await.unwrap().unwrap(),
    };
    assert!(started.elapsed() <= MAX_WAIT, "a call took {:?}", started.elapsed());
    written.revision as usize
}

/// Makes calls for a minute, and returns the nodes that answered them, without repeats.
async fn nodes_used(client: &Client, kind: Call) -> Vec<usize> {
    let mut nodes = Vec::new();
    for _ in 0..CALLS {
        nodes.push(call(client, kind).await);
        sleep(PACE).await;
    }
    nodes.dedup();
    nodes
}

/// A group in which node 1 is never the first to answer a probe, so that a search that misses the master finds 0.
fn group_with_master(master: usize) -> Group {
    let group = Group::with_master(master);
    group.delay_probes(1, Duration::from_millis(5));
    group
}

#[tokio::test(start_paused = true)]
async fn the_client_moves_to_a_master_that_answers_late() {
    for delay_ms in [30, 500, 5000] {
        let group = group_with_master(2);
        group.delay_probes(2, Duration::from_millis(delay_ms));
        assert_eq!(nodes_used(&group.client(ALL), Call::Put).await, [0, 2], "after {delay_ms} ms");
        assert_eq!(group.state().writes.len(), CALLS);
    }
}

#[tokio::test(start_paused = true)]
async fn the_client_moves_to_a_master_that_it_could_not_reach_at_first() {
    let group = group_with_master(2);
    let client = group.client(ALL);
    group.state().nodes[2].refuses_connections = true;
    assert_eq!(nodes_used(&client, Call::Put).await, [0]);
    group.state().nodes[2].refuses_connections = false;
    assert_eq!(nodes_used(&client, Call::Put).await.last(), Some(&2));
}

#[tokio::test(start_paused = true)]
async fn the_client_follows_each_move_of_the_master() {
    for kind in [Call::Put, Call::Transaction] {
        let group = group_with_master(2);
        let client = group.client(ALL);
        assert_eq!(call(&client, kind).await, 2);
        for master in [1, 0, 2, 0, 1] {
            (0..3).for_each(|node| group.delay_probes(node, Duration::ZERO));
            group.delay_probes(master, Duration::from_millis(300));
            group.elect(master);
            assert_eq!(nodes_used(&client, kind).await.last(), Some(&master));
        }
    }
}

/// Starts `call`, and returns once a node has it. The node answers when the sender is dropped.
async fn held<T: Send + 'static>(
    group: &Group,
    call: impl Future<Output = T> + Send + 'static,
) -> (JoinHandle<T>, oneshot::Sender<()>) {
    let release = group.hold_next_answer();
    let task = tokio::spawn(call);
    while group.state().hold.is_some() {
        assert!(!task.is_finished(), "the call has reached no node");
        sleep(PACE).await;
    }
    (task, release)
}

#[tokio::test(start_paused = true)]
async fn calls_in_flight_finish_at_their_node_when_the_client_moves() {
    // The tracker moves the client from a replica, and a search moves it from a master that has stepped down.
    for first_master in [2, 0] {
        let group = group_with_master(first_master);
        let client = group.client(ALL).with_timeout(Duration::from_secs(600));
        group.state().nodes[2].refuses_connections = true;
        let database = client.database("db");
        let (write, release_write) = held(&group, async move { database.put("held", "value").await }).await;
        let committing = client.begin().await.unwrap();
        let (commit, release_commit) = held(&group, async move { committing.commit().await }).await;
        let open = client.begin().await.unwrap();

        group.state().nodes[2].refuses_connections = false;
        group.elect(2);
        assert_eq!(nodes_used(&client, Call::Put).await, [0, 2]);
        assert!(!write.is_finished() && !commit.is_finished());

        drop((release_write, release_commit));
        assert_eq!(write.await.unwrap().unwrap().revision, 0);
        assert_eq!(commit.await.unwrap().unwrap().unwrap().revision, 0);
        assert_eq!(open.commit().await.unwrap().unwrap().revision, 0);
        let state = group.state();
        assert_eq!((state.writes.len(), state.commits.len()), (CALLS + 1, 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_never_answers_does_not_hide_the_next_master() {
    let group = group_with_master(2);
    let client = group.client(ALL);
    group.delay_probes(2, NEVER);
    assert_eq!(nodes_used(&client, Call::Put).await, [0]);
    assert!(group.state().nodes[2].probes <= 4, "{} probes", group.state().nodes[2].probes);
    group.elect(1);
    assert_eq!(nodes_used(&client, Call::Put).await.last(), Some(&1));
}

#[tokio::test(start_paused = true)]
async fn the_client_does_not_move_to_a_deposed_master() {
    let group = group_with_master(2);
    group.state().nodes[1].master = 1;
    group.delay_probes(1, Duration::from_millis(100));
    assert_eq!(nodes_used(&group.client(&[0, 1]), Call::Put).await, [0]);
}

#[tokio::test(start_paused = true)]
async fn probing_is_bounded() {
    let cases = [
        ("at the master", ALL, Call::Put, 3),
        ("at the master, which has no other way to say that it still is", ALL, Call::Transaction, 3 + 60),
        ("with one endpoint", &[0], Call::Put, 1),
        ("with only replicas", &[0, 1], Call::Put, 2 * 20),
    ];
    for (case, nodes, kind, most) in cases {
        let group = group_with_master(2);
        let client = group.client(nodes);
        nodes_used(&client, kind).await;
        let while_busy = group.probes();
        assert!(while_busy <= most, "{case}: {while_busy} probes");
        sleep(Duration::from_secs(600)).await;
        assert_eq!(group.probes(), while_busy, "{case}: an idle client has probed");
    }
}
