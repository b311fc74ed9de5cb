mod etcd;
mod group;
mod http;
mod log;
mod proxy;
mod watcher;
mod workload;

use std::fs::File;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use bytes::Bytes;
pub use etcd::Etcd;
pub use group::Group;
pub use http::*;
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::{PutRequest, RangeRequest};
use matchpoint_client::prefix_range;
pub use matchpoint_engine::Mark;
pub use proxy::{Passage, Proxy};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};
use tonic::transport::{Channel, Endpoint};
pub use watcher::*;
pub use workload::Workload;

/// Has a node log JSON, which shows marks. The flag `--log-format` overrides it.
pub const JSON_LOG: (&str, &str) = ("MATCHPOINT_LOG_FORMAT", "json");

pub const BINARY: &str = env!("CARGO_BIN_EXE_matchpoint");

/// Far longer than anything should take: it only keeps a broken build from hanging.
pub const PATIENCE: Duration = Duration::from_secs(120);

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
    pub fn failure(self, cause: &str) {
        assert!(self.code == Some(1) && self.stderr.contains(cause), "{self:?}");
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
pub fn channel(address: &str) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

pub fn connect(address: &str) -> KvClient<Channel> {
    KvClient::new(channel(address)).max_decoding_message_size(usize::MAX)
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
