//! The native API, through the Rust client and the command line.

mod additions;
mod anomalies;
mod commands;
mod durability;
mod embedded;
mod locks;
mod prepared;
mod records;
mod transactions;

use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::*;

use crate::harness::*;

fn text(value: Option<Bytes>) -> String {
    value.map_or("-".into(), |value| value.escape_ascii().to_string())
}

async fn read(database: &Database, key: &str) -> String {
    text(database.get(key).await.unwrap())
}

async fn pairs(cursor: Cursor) -> String {
    let pair = |record: Record| format!("{}={}", record.key.escape_ascii(), record.value.escape_ascii());
    cursor.collect().await.unwrap().into_iter().map(pair).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn conflict<T: std::fmt::Debug>(result: Result<T, Error>, expected: Conflict) -> String {
    match result {
        Err(Error::Conflict { kind, message }) if kind == expected => message,
        other => panic!("expected {expected:?}, but got {other:?}"),
    }
}

#[track_caller]
fn refusal<T>(result: Result<T, Error>, expected: Code) -> String {
    match result.map(drop) {
        Err(Error::Refused { code, message }) if code == expected => message,
        other => panic!("expected {expected:?}, but got {other:?}"),
    }
}

/// Outlasts any stall of a busy machine.
fn patient() -> TransactionOptions {
    TransactionOptions::new().timeout(PATIENCE).lock_timeout(PATIENCE)
}

/// A group of one, for what does not depend on replication.
async fn alone(arguments: &[&str]) -> (Group, Client) {
    let group = Group::new(1).await.with_arguments(arguments).started().await;
    let client = group.client();
    (group, client)
}

/// A group that no slow machine pushes into an election, with a client of each node, the master's first.
async fn steady(size: usize) -> (Group, Vec<Client>) {
    let group = Group::new(size).await.with_arguments(&["--heartbeat-interval", "300ms"]).started().await;
    let (master, client) = (group.master().await, group.client());
    let clients = [master]
        .into_iter()
        .chain(group.others(master))
        .map(|node| client.via([group.endpoint(node)]).unwrap())
        .collect();
    (group, clients)
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
