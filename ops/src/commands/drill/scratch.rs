//! Three `serve` processes on loopback, in a temporary directory.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use matchpoint_client::Client;
use matchpoint_client::v1::{MemberRole, NodeStatus, Role};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpSocket;
use tokio::process::Child;
use tokio::time::{Instant, sleep, timeout};

use super::links::Links;
use super::timeline::Timeline;
use crate::process::supervision::{Variables, may_freeze, node_command};

pub const NODES: [usize; 3] = [0, 1, 2];
/// No step of a drill may take longer.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

pub fn name(node: usize) -> String {
    format!("n{}", node + 1)
}

pub fn others(node: usize) -> [usize; 2] {
    [(node + 1) % NODES.len(), (node + 2) % NODES.len()]
}

pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> anyhow::Result<T> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if let Some(found) = check().await {
            return Ok(found);
        }
        sleep(POLL).await;
    }
    bail!("{PATIENCE:?} passed without {what}")
}

/// Another process could take a node's port while the node is down. A socket that is bound but does not listen keeps
/// the system from giving the port out, and still lets the node bind it.
fn reserve() -> std::io::Result<(TcpSocket, SocketAddr)> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    socket.local_addr().map(|address| (socket, address))
}

struct Node {
    endpoint: String,
    arguments: Vec<String>,
    child: Option<Child>,
    _ports: [TcpSocket; 2],
}

pub struct Scratch {
    nodes: Vec<Node>,
    pub links: Links,
    pub timeline: Timeline,
    pub client: Client,
    directory: TempDir,
}

impl Scratch {
    pub async fn new(timeline: Timeline) -> anyhow::Result<Self> {
        let directory = tempfile::Builder::new().prefix("matchpoint-drill-").tempdir();
        let directory = directory
            .map_err(|error| anyhow!("cannot make a directory for the drill: {error}; set TMPDIR"))?;
        let ports =
            NODES.iter().map(|_| Ok([reserve()?, reserve()?])).collect::<std::io::Result<Vec<_>>>()?;
        let peer_addresses: Vec<_> = ports.iter().map(|[_, (_, address)]| *address).collect();
        let (mut links, mut nodes) = (Links::default(), Vec::new());
        for (node, [(client_port, endpoint), (peer_port, own)]) in ports.into_iter().enumerate() {
            let mut peers = vec![format!("{}={own}", name(node))];
            for other in others(node) {
                peers.push(format!(
                    "{}={}",
                    name(other),
                    links.add((node, other), peer_addresses[other]).await?
                ));
            }
            let flags = [
                ("name", name(node)),
                ("listen", endpoint.to_string()),
                ("peer-listen", own.to_string()),
                ("peers", peers.join(",")),
            ];
            let arguments = flags.map(|(flag, value)| format!("--{flag}={value}")).into();
            nodes.push(Node {
                endpoint: endpoint.to_string(),
                arguments,
                child: None,
                _ports: [client_port, peer_port],
            });
        }
        let client = Client::new(nodes.iter().map(|node| &node.endpoint))?.with_timeout(PATIENCE);
        Ok(Self { nodes, links, timeline, client, directory })
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.endpoint.clone()).collect()
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.directory().join(name(node))
    }

    pub async fn start_all(&mut self, settings: &[&str]) -> anyhow::Result<()> {
        for node in NODES {
            self.nodes[node].arguments.extend(settings.iter().map(ToString::to_string));
            self.start(node)?;
        }
        self.converge().await.map_err(|error| {
            let said = self
                .timeline
                .events()
                .pop()
                .map_or(String::new(), |last| format!("; {} said {}", last.who, last.text));
            anyhow!("the scratch group did not form: {error}{said}")
        })
    }

    /// The user's `MATCHPOINT_` variables are meant for real nodes, so a scratch node gets no variables.
    pub fn start(&mut self, node: usize) -> anyhow::Result<()> {
        let mut command = node_command(&std::env::current_exe()?, Variables::Cleared);
        may_freeze(&mut command);
        command.args(["serve", "--log-format=json", "--data-dir"]).arg(self.data(node));
        command.args(&self.nodes[node].arguments);
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (mut lines, timeline) =
            (BufReader::new(child.stderr.take().expect("it is piped")).lines(), self.timeline.clone());
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                timeline.hear(&name(node), &line);
            }
        });
        self.timeline.note(format!("starts {}", name(node)));
        self.nodes[node].child = Some(child);
        Ok(())
    }

    /// `what` is a verb for the timeline.
    pub fn signal(&mut self, node: usize, signal: Signal, what: &str) -> anyhow::Result<()> {
        let child = self.nodes[node].child.as_mut().expect("a drill signals only nodes that it runs");
        // A child has an id only until it has been waited for, so no other process can have that id.
        let pid = child.try_wait()?.map_or(child.id(), |_| None).and_then(|id| Pid::from_raw(id as i32));
        kill_process(pid.ok_or_else(|| anyhow!("{} has exited by itself", name(node)))?, signal)?;
        self.timeline.note(format!("{what} {}", name(node)));
        Ok(())
    }

    /// Sends all of `nodes` the signal, and waits until they have exited.
    pub async fn end(&mut self, nodes: &[usize], signal: Signal) -> anyhow::Result<()> {
        let is_kill = signal == Signal::KILL;
        nodes
            .iter()
            .try_for_each(|&node| self.signal(node, signal, if is_kill { "kills" } else { "stops" }))?;
        for &node in nodes {
            let child = self.nodes[node].child.as_mut().expect("it was just signalled");
            let status = timeout(PATIENCE, child.wait())
                .await
                .map_err(|_| anyhow!("{} does not stop", name(node)))??;
            ensure!(is_kill || status.success(), "{} stopped with {status}", name(node));
        }
        Ok(())
    }

    /// Kills `node`, and deletes its directory.
    pub async fn wipe(&mut self, node: usize) -> anyhow::Result<()> {
        self.end(&[node], Signal::KILL).await?;
        std::fs::remove_dir_all(self.data(node))?;
        self.timeline.note(format!("deletes the directory of {}", name(node)));
        Ok(())
    }

    pub async fn status(&self, node: usize) -> Option<NodeStatus> {
        Client::new([&self.nodes[node].endpoint]).ok()?.status().await.pop()?.1.ok()
    }

    /// Waits for a master among `nodes` that is in touch with a quorum.
    pub async fn master(&self, nodes: &[usize]) -> anyhow::Result<usize> {
        until("a master", async || {
            for &node in nodes {
                if self
                    .status(node)
                    .await
                    .is_some_and(|status| status.role() == Role::Master && status.master.is_some())
                {
                    return Some(node);
                }
            }
            None
        })
        .await
    }

    /// Waits until a node votes, and has applied all that the master had when this began.
    pub async fn caught_up(&self, node: usize) -> anyhow::Result<()> {
        let goal = until("a master", async || self.status(self.master(&NODES).await.ok()?).await)
            .await?
            .applied_vlsn;
        let is_there = |status: &NodeStatus| {
            matches!(status.role(), Role::Master | Role::Replica)
                && status.master.is_some()
                && status.applied_vlsn >= goal
        };
        until(&format!("{} catching up", name(node)), async || self.status(node).await.filter(is_there))
            .await
            .map(drop)
    }

    pub async fn converge(&self) -> anyhow::Result<()> {
        for node in NODES {
            self.caught_up(node).await?;
        }
        self.timeline.note("sees that all nodes have caught up");
        Ok(())
    }

    /// Waits until a wiped node votes again, and every node knows that its old id is gone.
    pub async fn rejoined(&self) -> anyhow::Result<()> {
        self.converge().await?;
        for node in &self.nodes {
            let client = Client::new([&node.endpoint])?;
            until("a rejoin", async || {
                let members = client.members().await.ok()?.members;
                let all_vote = members.iter().all(|member| member.role() == MemberRole::Voter);
                (all_vote && members.len() == NODES.len()).then_some(())
            })
            .await?;
        }
        Ok(())
    }

    /// Kills the nodes, so that none writes to the directory any more. Dropping that deletes it.
    pub async fn into_directory(mut self) -> TempDir {
        for child in self.nodes.iter_mut().filter_map(|node| node.child.as_mut()) {
            _ = child.kill().await;
        }
        self.directory
    }
}
