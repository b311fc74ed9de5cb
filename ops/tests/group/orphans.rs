//! The nodes of `up` and `drill` end when that command does, however it ends. Any other node outlives its parent.

#![cfg(target_os = "linux")]

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::time::timeout;

use crate::harness::*;

/// Killing a process takes milliseconds. This only keeps a failing test short.
const GRACE: Duration = Duration::from_secs(30);

/// What `/proc/PID/stat` says of a process.
#[derive(Clone, Copy, Debug)]
struct Stat {
    pid: Pid,
    state: char,
    parent: i32,
    /// Tells it from a later process with the same id.
    start_time: u64,
}

impl Stat {
    fn of(pid: Pid) -> Option<Self> {
        let text = std::fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())).ok()?;
        let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
        Some(Self {
            pid,
            state: fields[0].chars().next()?,
            parent: fields[1].parse().ok()?,
            start_time: fields[19].parse().ok()?,
        })
    }

    /// A zombie has ended, even if the process that has adopted it never waits for it.
    fn is_alive(&self) -> bool {
        Self::of(self.pid).is_some_and(|now| now.start_time == self.start_time && now.state != 'Z')
    }
}

fn children_of(parent: &Process) -> Vec<Stat> {
    let entries = std::fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    pids.filter_map(Stat::of).filter(|stat| stat.parent == parent.pid().as_raw_nonzero().get()).collect()
}

/// Nodes that a test's own command has started. Any that are left are killed when the test ends.
struct Nodes(Vec<Stat>);

impl Drop for Nodes {
    fn drop(&mut self) {
        self.0
            .iter()
            .filter(|node| node.is_alive())
            .for_each(|node| _ = kill_process(node.pid, Signal::KILL));
    }
}

/// Starts `matchpoint` with SIGHUP at its default, since the tests themselves may run under `nohup`.
fn start(scratch: &Group, arguments: &[&str]) -> Process {
    let temporary = format!("TMPDIR={}", scratch.directory.path().display());
    scratch.spawn("env", &[&["--default-signal=HUP", &temporary, BINARY], arguments].concat(), "output")
}

async fn start_up(scratch: &Group, ports: &Ports) -> Process {
    let (port, data) = (ports.port(0).to_string(), scratch.directory.path().join("data"));
    let up = start(scratch, &["up", "--port", &port, "--data-dir", data.to_str().unwrap()]);
    scratch.printed("output", "Ctrl-C stops them all").await;
    up
}

async fn assert_nodes_end_with(mut parent: Process, signal: Signal) {
    let nodes = Nodes(children_of(&parent));
    assert_eq!(nodes.0.len(), 3);
    parent.signal(signal);
    parent.exit().await;
    let alive = || nodes.0.iter().filter(|node| node.is_alive()).count();
    _ = timeout(GRACE, eventually("the nodes end", async || (alive() == 0).then_some(()))).await;
    assert_eq!(alive(), 0, "nodes are left after {signal:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nodes_of_up_end_when_it_is_killed() {
    let (scratch, ports) = (Group::new(0).await, Ports::claim());
    assert_nodes_end_with(start_up(&scratch, &ports).await, Signal::KILL).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nodes_of_up_end_when_it_gets_a_hangup() {
    let (scratch, ports) = (Group::new(0).await, Ports::claim());
    assert_nodes_end_with(start_up(&scratch, &ports).await, Signal::HUP).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nodes_of_a_drill_end_when_it_is_killed_even_if_one_is_frozen() {
    let scratch = Group::new(0).await;
    let drill = start(&scratch, &["drill", "pause-master"]);
    let is_frozen = |node: &Stat| node.state == 'T';
    eventually("the drill freezes a node", async || children_of(&drill).into_iter().find(is_frozen)).await;
    assert_nodes_end_with(drill, Signal::KILL).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_does_not_start_if_its_supervisor_has_died_already() {
    let group = Group::new(1).await;
    let mut dead = group.spawn("true", &[], "output");
    dead.exit().await;
    let variable = format!("MATCHPOINT_INTERNAL_SUPERVISOR={}", dead.0.id());
    let arguments = [vec![variable, BINARY.into()], group.serve_arguments(0)].concat();
    run("env", &arguments, b"").await.failure("the command that started this node has ended");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_serve_outlives_its_parent() {
    let group = Group::new(1).await;
    let serve = group.serve_arguments(0);
    let script = ["-c", r#""$0" "$@" & wait"#, BINARY].into_iter().chain(serve.iter().map(String::as_str));
    let mut shell = group.spawn("sh", &script.collect::<Vec<_>>(), "output");
    let node = eventually("the shell starts the node", async || children_of(&shell).pop()).await;
    let _nodes = Nodes(vec![node]);
    let mut kv = group.kv(0);
    eventually("the node takes a write", async || kv.put(put("before", "")).await.ok()).await;

    shell.signal(Signal::KILL);
    shell.exit().await;
    kv.put(put("after", "")).await.unwrap();
    assert!(node.is_alive());
}
