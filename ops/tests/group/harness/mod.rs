mod proxy;
mod workload;

use std::fs::File;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::{KeyValue, PutRequest, RangeRequest};
use matchpoint_client::v1::{NodeStatus, Role};
use matchpoint_client::{Client, prefix_range};
pub use proxy::{Passage, Proxy};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};
use tonic::transport::{Channel, Endpoint};
pub use workload::Workload;

pub const BINARY: &str = env!("CARGO_BIN_EXE_matchpoint");

/// Far longer than anything should take: it only keeps a broken build from hanging.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Groups that run at once. A test that needs a group to stay undisturbed takes all the turns.
const TURNS: u32 = 3;
static MACHINE: Semaphore = Semaphore::const_new(TURNS as usize);

pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// A block of ports below the ephemeral range. Holding the first keeps other tests out of the rest.
pub struct Ports {
    _claim: TcpListener,
    first: u16,
}

impl Ports {
    pub fn claim() -> Self {
        let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |first: u16| {
            let claim = bind(first)?;
            (first + 1..first + 20).all(|port| bind(port).is_some()).then_some(Self { _claim: claim, first })
        };
        let start = rand::random_range(0..400u16);
        (0..400)
            .find_map(|block| claim(21_000 + (start + block) % 400 * 20))
            .expect("no block of ports is free")
    }

    pub fn port(&self, index: usize) -> u16 {
        self.first + 1 + index as u16
    }

    pub fn address(&self, index: usize) -> String {
        format!("127.0.0.1:{}", self.port(index))
    }
}

/// A child that is killed when the test ends.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let log = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn();
        Self(child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program())))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the process exits", async || self.0.try_wait().unwrap()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.success()).unwrap()
    }
}

pub async fn run(program: &str, arguments: &[impl AsRef<std::ffi::OsStr>], input: &[u8]) -> Output {
    let mut command = tokio::process::Command::new(program);
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { _ = stdin.write_all(input).await };
    let ((), output) = tokio::join!(feed, tokio::time::timeout(PATIENCE, child.wait_with_output()));
    let output = output.expect("the command did not end").unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> PutRequest {
    PutRequest { key: key.into(), value: value.into(), ..Default::default() }
}

pub fn get(key: impl Into<Bytes>) -> RangeRequest {
    RangeRequest { key: key.into(), ..Default::default() }
}

pub fn prefix(prefix: &str) -> RangeRequest {
    let (key, range_end) = prefix_range(prefix.as_bytes());
    RangeRequest { range_end: range_end.into(), ..get(key) }
}

/// A connection to one endpoint that neither retries nor fails over.
pub fn connect(address: &str) -> KvClient<Channel> {
    let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

/// The size of the files under `path`, which may be changing.
pub fn disk_use(path: &Path) -> u64 {
    let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => disk_use(&entry.path()),
        found => found.map_or(0, |found| found.len()),
    };
    entries.map(size).sum()
}

pub fn copy_directory(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_directory(&entry.path(), &to.join(entry.file_name()));
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// Nodes are numbered from 0, and named from `n1`.
pub struct Group {
    processes: Vec<Option<Process>>,
    /// One in front of each node's peer port, or none.
    pub proxies: Vec<Proxy>,
    pub extra_arguments: Vec<String>,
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

    pub fn data(&self, node: usize) -> PathBuf {
        self.directory.path().join(format!("n{}", node + 1))
    }

    fn log_path(&self, node: usize) -> PathBuf {
        self.data(node).with_extension("log")
    }

    pub fn log(&self, node: usize) -> String {
        std::fs::read_to_string(self.log_path(node)).unwrap_or_default()
    }

    pub async fn logged(&self, node: usize, text: &str) {
        eventually(&format!("node {node} logs {text:?}"), async || {
            self.log(node).contains(text).then_some(())
        })
        .await;
    }

    pub fn serve_arguments(&self, node: usize) -> Vec<String> {
        let (name, data) = (format!("n{}", node + 1), self.data(node).display().to_string());
        let (listen, peer_listen) = (self.endpoint(node), self.peer_address(node));
        let mut arguments = ["serve", "--name", &name, "--data-dir", &data].map(String::from).to_vec();
        arguments.extend(["--listen".into(), listen, "--peer-listen".into(), peer_listen]);
        if self.processes.len() > 1 {
            // One member goes by a DNS name.
            let host = |node| if node == 1 { "localhost" } else { "127.0.0.1" };
            let port = |node| self.ports.port(3 * node + if self.proxies.is_empty() { 1 } else { 2 });
            let peers: Vec<_> =
                self.nodes().map(|node| format!("n{}={}:{}", node + 1, host(node), port(node))).collect();
            arguments.extend(["--peers".into(), peers.join(",")]);
        }
        arguments.extend(self.extra_arguments.iter().cloned());
        arguments
    }

    pub fn start(&mut self, node: usize) {
        assert!(self.processes[node].is_none());
        let process =
            Process::spawn(Command::new(BINARY).args(self.serve_arguments(node)), &self.log_path(node));
        self.processes[node] = Some(process);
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
        Client::new(self.endpoints()).unwrap().with_timeout(PATIENCE)
    }

    pub fn kv(&self, node: usize) -> KvClient<Channel> {
        connect(&self.endpoint(node))
    }

    pub async fn command(&self, arguments: &[&str]) -> Output {
        run(BINARY, &[arguments, &["--endpoints", &self.endpoints().join(",")]].concat(), b"").await
    }

    pub async fn status(&self, node: usize) -> Option<NodeStatus> {
        Client::new([self.endpoint(node)]).unwrap().status().await.remove(0).1.ok()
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
            let master =
                all.iter().find(|status| status.role() == Role::Master && status.last_vlsn > Some(0))?;
            let place = |s: &NodeStatus| (s.term, s.master.is_some(), s.last_vlsn, s.applied_vlsn);
            let settled = (master.term, true, master.last_vlsn, master.last_vlsn);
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
            self.nodes().for_each(|node| eprintln!("--- log of node {node}\n{}", self.log(node)));
        }
    }
}
