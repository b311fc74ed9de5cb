use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{DeleteRangeRequest, KeyValue, LeaseGrantRequest, RequestOp, TxnRequest};
use matchpoint_client::v1::{NodeStatus, Role};
use matchpoint_client::{Client, ConnectOptions};
use tempfile::TempDir;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::*;

/// Groups that run at once. A test that needs a group to stay undisturbed takes all the turns.
const TURNS: u32 = 3;
static MACHINE: Semaphore = Semaphore::const_new(TURNS as usize);

/// Nodes are numbered from 0, and named from `n1`.
pub struct Group {
    processes: Vec<Option<Process>>,
    /// One in front of each node's peer port, or none.
    pub proxies: Vec<Proxy>,
    /// With `{name}` for each node's.
    pub extra_arguments: Vec<String>,
    pub variables: Vec<(&'static str, &'static str)>,
    /// Those of the group's own clients, and the same as flags for its commands.
    pub identity: (ConnectOptions, Vec<String>),
    /// The later nodes join.
    pub founders: usize,
    pub directory: TempDir,
    ports: Ports,
    turn: Option<SemaphorePermit<'static>>,
}

impl Group {
    /// A group none of whose nodes has started, that does not wait for a turn.
    pub fn idle(size: usize) -> Self {
        let (processes, directory) = ((0..size).map(|_| None).collect(), tempfile::tempdir().unwrap());
        Self {
            processes,
            proxies: vec![],
            extra_arguments: vec![],
            variables: vec![],
            identity: Default::default(),
            founders: size,
            directory,
            ports: Ports::claim(),
            turn: None,
        }
    }

    pub async fn new(size: usize) -> Self {
        Self::idle(size).with_turns(1).await
    }

    pub async fn undisturbed(size: usize) -> Self {
        Self::idle(size).with_turns(TURNS).await
    }

    async fn with_turns(mut self, turns: u32) -> Self {
        self.turn = Some(MACHINE.acquire_many(turns).await.unwrap());
        self
    }

    pub fn with_arguments(mut self, arguments: &[&str]) -> Self {
        self.extra_arguments.extend(arguments.iter().map(|word| word.to_string()));
        self
    }

    pub async fn proxied(mut self) -> Self {
        for node in self.nodes() {
            self.proxies.push(Proxy::start(self.ports.address(3 * node + 2), self.peer_address(node)).await);
        }
        self
    }

    /// Starts every node, and waits until they agree.
    pub async fn started(mut self) -> Self {
        self.nodes().for_each(|node| self.start(node));
        self.settled().await;
        self
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.processes.len()
    }

    pub fn others(&self, node: usize) -> Vec<usize> {
        self.nodes().filter(|&other| other != node).collect()
    }

    pub fn endpoint(&self, node: usize) -> String {
        self.ports.address(3 * node)
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes().map(|node| self.endpoint(node)).collect()
    }

    pub fn peer_address(&self, node: usize) -> String {
        self.ports.address(3 * node + 1)
    }

    /// Where a node can move to, in a group with no proxies.
    pub fn spare_address(&self, node: usize) -> String {
        self.ports.address(3 * node + 2)
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.directory.path().join(format!("n{}", node + 1))
    }

    pub(super) fn log_path(&self, node: usize) -> PathBuf {
        self.data(node).with_extension("log")
    }

    pub fn serve_arguments(&self, node: usize) -> Vec<String> {
        let (name, data) = (format!("n{}", node + 1), self.data(node).display().to_string());
        let (listen, peer_listen) = (self.endpoint(node), self.peer_address(node));
        let mut arguments = ["serve", "--name", &name, "--data-dir", &data].map(String::from).to_vec();
        arguments.extend(["--listen".into(), listen, "--peer-listen".into(), peer_listen]);
        if node >= self.founders {
            arguments.extend(["--join".into(), self.peer_address(0)]);
        } else if self.founders > 1 {
            // One member goes by a DNS name.
            let host = |node| if node == 1 { "localhost" } else { "127.0.0.1" };
            let port = |node| self.ports.port(3 * node + if self.proxies.is_empty() { 1 } else { 2 });
            let peers: Vec<_> = (0..self.founders)
                .map(|node| format!("n{}={}:{}", node + 1, host(node), port(node)))
                .collect();
            arguments.extend(["--peers".into(), peers.join(",")]);
        }
        arguments.extend(self.extra_arguments.iter().map(|word| word.replace("{name}", &name)));
        arguments
    }

    /// The node's usual arguments, with each flag given another value, or with no value left out.
    pub fn arguments_with(&self, node: usize, flags: &[(&str, &str)]) -> Vec<String> {
        let mut arguments = self.serve_arguments(node);
        for &(flag, value) in flags {
            if let Some(position) = arguments.iter().position(|word| word == flag) {
                arguments.drain(position..position + 2);
            }
            arguments.extend([flag, value].map(String::from).into_iter().filter(|_| !value.is_empty()));
        }
        arguments
    }

    pub fn start(&mut self, node: usize) {
        self.start_with(node, &[]);
    }

    pub fn start_with(&mut self, node: usize, flags: &[(&str, &str)]) {
        self.start_binary(node, Path::new(BINARY), flags);
    }

    /// Starts the node with `binary`, which may be another release's.
    pub fn start_binary(&mut self, node: usize, binary: &Path, flags: &[(&str, &str)]) {
        let mut command = Command::new(binary);
        command.args(self.arguments_with(node, flags)).envs([JSON_LOG]).envs(self.variables.clone());
        self.start_command(node, &mut command);
    }

    pub fn start_command(&mut self, node: usize, command: &mut Command) {
        assert!(self.processes[node].is_none());
        self.processes[node] = Some(Process::spawn(command, &self.log_path(node)));
    }

    /// Waits until `member list` gives these names and roles.
    pub async fn has_members(&self, expected: &str) -> Value {
        eventually(&format!("the members are {expected}"), async || {
            let list: Value =
                serde_json::from_str(&self.command(&["member", "list", "--json"]).await.stdout).ok()?;
            let seat = |seat: &Value| {
                format!("{}:{}", seat["name"].as_str().unwrap(), seat["role"].as_str().unwrap())
            };
            let seats: Vec<_> = list["members"].as_array()?.iter().map(seat).collect();
            (seats.join(" ").replace(":voter", "") == expected).then_some(list)
        })
        .await
    }

    /// Starts only the first `founders`, and waits for their master.
    pub async fn founded_by(mut self, founders: usize) -> Self {
        self.founders = founders;
        (0..founders).for_each(|node| self.start(node));
        self.master().await;
        self
    }

    /// The most that the node's present process has had resident.
    pub fn peak_memory_bytes(&self, node: usize) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process(node).0.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("the node has exited");
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
    }

    pub fn process(&self, node: usize) -> &Process {
        self.processes[node].as_ref().unwrap()
    }

    /// `kill -9`, of all the nodes at once. None may have exited by itself.
    pub fn kill(&mut self, nodes: &[usize]) {
        let mut processes: Vec<_> = nodes.iter().map(|&node| self.processes[node].take().unwrap()).collect();
        for process in &mut processes {
            assert_eq!(process.0.try_wait().unwrap(), None);
            process.signal(Signal::KILL);
        }
    }

    pub fn pause(&self, node: usize) {
        self.process(node).signal(Signal::STOP);
    }

    pub fn resume(&self, node: usize) {
        self.process(node).signal(Signal::CONT);
    }

    pub async fn exit(&mut self, node: usize) -> ExitStatus {
        self.processes[node].take().unwrap().exit().await
    }

    pub async fn stop(&mut self, node: usize) {
        self.process(node).signal(Signal::TERM);
        assert!(self.exit(node).await.success());
    }

    pub fn client(&self) -> Client {
        Client::with_options(self.endpoints(), self.identity.0.clone()).unwrap().with_timeout(PATIENCE)
    }

    pub fn channel(&self, node: usize) -> Channel {
        channel(&self.endpoint(node))
    }

    pub async fn grant(&self, ttl: i64) -> i64 {
        self.client().lease_grant(LeaseGrantRequest { ttl, id: 0 }).await.unwrap().id
    }

    /// Returns the revision.
    pub async fn put(&self, request: PutRequest) -> i64 {
        self.client().put(request).await.unwrap().header.unwrap().revision
    }

    pub async fn count(&self, under: &str) -> i64 {
        self.client().range(RangeRequest { count_only: true, ..prefix(under) }).await.unwrap().count
    }

    /// Starts a program whose output goes to a file of this name.
    pub fn spawn(&self, program: &str, arguments: &[&str], name: &str) -> Process {
        Process::spawn(Command::new(program).args(arguments), &self.directory.path().join(name))
    }

    /// Waits until that file holds `text`, and returns all of it.
    pub async fn printed(&self, name: &str, text: &str) -> String {
        let read = async || {
            std::fs::read_to_string(self.directory.path().join(name)).ok().filter(|all| all.contains(text))
        };
        eventually(&format!("{name} prints {text:?}"), read).await
    }

    pub fn kv(&self, node: usize) -> KvClient<Channel> {
        connect(&self.endpoint(node))
    }

    pub async fn command(&self, arguments: &[&str]) -> Output {
        self.command_as(&self.identity.1.iter().map(String::as_str).collect::<Vec<_>>(), arguments).await
    }

    pub async fn command_as(&self, identity: &[&str], arguments: &[&str]) -> Output {
        run(BINARY, &[arguments, identity, &["--endpoints", &self.endpoints().join(",")]].concat(), b"").await
    }

    pub async fn status(&self, node: usize) -> Option<NodeStatus> {
        Client::with_options([self.endpoint(node)], self.identity.0.clone())
            .unwrap()
            .status()
            .await
            .remove(0)
            .1
            .ok()
    }

    pub async fn status_when(
        &self,
        node: usize,
        what: &str,
        holds: impl Fn(&NodeStatus) -> bool,
    ) -> NodeStatus {
        eventually(what, async || self.status(node).await.filter(&holds)).await
    }

    pub async fn master_among(&self, nodes: &[usize]) -> usize {
        eventually("a master is elected", async || {
            for &node in nodes {
                if self.status(node).await.is_some_and(|s| s.role() == Role::Master && s.master.is_some()) {
                    return Some(node);
                }
            }
            None
        })
        .await
    }

    pub async fn master(&self) -> usize {
        self.master_among(&self.nodes().collect::<Vec<_>>()).await
    }

    /// Waits until every node follows one master, and has applied all of the same log.
    pub async fn settled(&self) -> NodeStatus {
        eventually("all nodes agree", async || {
            let all = self.client().status().await.into_iter().map(|(_, status)| status.ok());
            let all = all.collect::<Option<Vec<_>>>()?;
            // A node may have purged every entry.
            let last = |status: &NodeStatus| status.last_vlsn.or(status.applied_vlsn);
            let master = all.iter().find(|status| status.role() == Role::Master && last(status) > Some(0))?;
            let place = |s: &NodeStatus| (s.term, s.master.is_some(), last(s), s.applied_vlsn);
            let settled = (master.term, true, last(master), last(master));
            all.iter().all(|status| place(status) == settled).then(|| master.clone())
        })
        .await
    }

    /// What a node's own copy holds.
    pub async fn contents(&self, node: usize) -> Vec<KeyValue> {
        let request = RangeRequest { serializable: true, ..prefix("") };
        self.kv(node).range(request).await.unwrap().into_inner().kvs
    }

    pub async fn dump_text(&self, node: usize) -> String {
        run(BINARY, &["log", "dump", self.data(node).to_str().unwrap()], b"").await.success()
    }

    pub async fn dump(&self, node: usize) -> Vec<Value> {
        let lines =
            run(BINARY, &["log", "dump", "--json", self.data(node).to_str().unwrap()], b"").await.success();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Puts 64 KiB under each of `keys`, some at a time.
    pub async fn fill(&self, keys: impl IntoIterator<Item = u32>) {
        let client = self.client();
        let write = |key| client.put(put(format!("key/{key:05}"), vec![rand::random::<u8>(); 64 << 10]));
        stream::iter(keys).map(write).buffer_unordered(4).for_each(async |put| _ = put.unwrap()).await;
    }

    /// Puts so many keys that their delete leaves a tombstone for a while, and deletes them.
    pub async fn leave_a_tombstone(&self) {
        let operation =
            |key| RequestOp { request: Some(Request::RequestPut(put(format!("many/{key}"), ""))) };
        for batch in 0..10 {
            let success = (batch * 10_000..(batch + 1) * 10_000).map(operation).collect();
            self.client().txn(TxnRequest { success, ..Default::default() }).await.unwrap();
        }
        let all = DeleteRangeRequest { key: "many/".into(), range_end: "many0".into(), prev_kv: false };
        assert_eq!(self.client().delete_range(all).await.unwrap().deleted, 100_000);
    }

    /// Returns the keys, having checked that all nodes hold the same.
    pub async fn same_contents(&self) -> Vec<KeyValue> {
        self.settled().await;
        let contents = self.contents(0).await;
        for node in self.others(0) {
            assert!(self.contents(node).await == contents, "nodes 0 and {node} hold different keys");
        }
        contents
    }

    /// Stops a group that has purged nothing, having checked that all nodes hold the same keys and the
    /// same committed entries. Returns the keys.
    pub async fn finish(&mut self) -> Vec<KeyValue> {
        let committed = self.settled().await.last_vlsn.unwrap() as usize + 1;
        let contents = self.same_contents().await;
        let mut logs = Vec::new();
        for node in self.nodes() {
            self.stop(node).await;
            let live = self.dump(node).await.into_iter().filter(|item| item["rolled_back"] == false);
            let entry = |item: Value| {
                ["vlsn", "term", "bytes", "payload_crc32"].map(|name| item[name].as_u64().unwrap())
            };
            logs.push(live.map(entry).take(committed).collect::<Vec<_>>());
        }
        assert!(logs.iter().all(|log| log.len() == committed && *log == logs[0]), "the nodes' logs differ");
        contents
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.nodes().for_each(|node| eprintln!("--- log of node {node}\n{}", self.raw_log(node)));
        }
    }
}
