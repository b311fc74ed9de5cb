//! `up`: three `serve` processes on loopback, to try things on.
//!
//! They are separate processes so that a user can kill one and watch the others carry on.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_util::future::{join_all, select_all};
use matchpoint_client::Client;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Child;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::arguments::{DEFAULT_PORT, Up};
use crate::process::signals::StopSignals;
use crate::process::supervision::{Variables, node_command};
use crate::settings::variable;

const START_TIMEOUT: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(200);
/// A node that has not stopped by then is killed, which loses nothing.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

struct Process {
    name: String,
    endpoint: String,
    /// The program and its arguments.
    command: Vec<OsString>,
    child: Child,
}

pub async fn run(arguments: Up) -> anyhow::Result<()> {
    let mut signals = StopSignals::catch()?;
    let mut nodes = Vec::new();
    let result = tokio::select! {
        biased;
        () = signals.next() => Ok(()),
        result = supervise(&arguments, &mut nodes) => result,
    };
    stop(nodes).await;
    result
}

async fn supervise(arguments: &Up, nodes: &mut Vec<Process>) -> anyhow::Result<()> {
    let program = std::env::current_exe()?;
    let address = |node: u16, offset: u16| format!("127.0.0.1:{}", arguments.port + 2 * (node - 1) + offset);
    let peers = [1, 2, 3].map(|node| format!("n{node}={}", address(node, 1))).join(",");
    for node in 1..=3 {
        let (name, endpoint) = (format!("n{node}"), address(node, 0));
        let mut command = vec![program.clone().into(), "serve".into(), "--name".into(), name.clone().into()];
        command.extend(["--data-dir".into(), arguments.data_dir.join(&name).into()]);
        command.extend(
            ["--listen", &endpoint, "--peer-listen", &address(node, 1), "--peers", &peers].map(Into::into),
        );
        // The nodes inherit the user's settings, except those that cannot be right for all three.
        let mut child = node_command(&program, Variables::Inherited);
        let own =
            ["config", "advertise", "peer-advertise", "priority", "require-client-cert"].map(String::from);
        let tls = ["ca", "cert", "key"]
            .into_iter()
            .flat_map(|file| [format!("tls-{file}"), format!("peer-tls-{file}")]);
        own.into_iter().chain(tls).for_each(|name| _ = child.env_remove(variable(&name)));
        let child = child.args(&command[1..]).stdin(Stdio::null()).spawn();
        let child = child.map_err(|error| anyhow!("cannot start {}: {error}", program.display()))?;
        nodes.push(Process { name, endpoint, command, child });
    }

    let clients: Vec<_> = nodes.iter().map(|node| Client::new([&node.endpoint])).collect::<Result<_, _>>()?;
    tokio::select! {
        biased;
        (index, _) = next_exit(nodes) => bail!("{} did not start, for the reason above; `up` takes --port and --data-dir", nodes[index].name),
        ready = timeout(START_TIMEOUT, all_have_a_master(&clients)) => {
            ready.map_err(|_| anyhow!("the group has no master after {START_TIMEOUT:?}; the log above says why"))?;
        }
    }
    std::io::stdout().write_all(welcome(arguments, &program, nodes).as_bytes())?;

    while !nodes.is_empty() {
        let (index, status) = next_exit(nodes).await;
        let Process { name, command, .. } = nodes.remove(index);
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        let command: Vec<_> = command.iter().map(|word| quoted(word)).collect();
        // Whoever read the greeting may have closed the pipe since, and that is no reason to stop.
        _ = writeln!(
            std::io::stdout(),
            "\n{name} has stopped ({status}). To bring it back:\n  {}\n",
            command.join(" ")
        );
    }
    bail!("all three nodes have stopped; their data is kept in {}", arguments.data_dir.display())
}

async fn next_exit(nodes: &mut [Process]) -> (usize, std::io::Result<ExitStatus>) {
    let (status, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.child.wait()))).await;
    (index, status)
}

async fn all_have_a_master(clients: &[Client]) {
    loop {
        // Another program may hold a node's port and answer in its place. Sleep first, so that the node has time to
        // fail and be reported.
        sleep(START_POLL).await;
        if join_all(clients.iter().map(Client::health)).await.iter().all(Result::is_ok) {
            return;
        }
    }
}

fn quoted(word: &OsStr) -> String {
    let word = word.to_string_lossy();
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:=,".contains(c));
    if plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn welcome(arguments: &Up, program: &Path, nodes: &[Process]) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    let program = program.strip_prefix(here).map_or(program.into(), |relative| Path::new(".").join(relative));
    let program = quoted(program.as_os_str());
    let endpoints = nodes.iter().map(|node| node.endpoint.as_str()).collect::<Vec<_>>().join(",");
    let flag =
        if arguments.port == DEFAULT_PORT { String::new() } else { format!(" --endpoints {endpoints}") };
    let row = |node: &Process| {
        format!("  {}  {}  pid {}\n", node.name, node.endpoint, node.child.id().unwrap_or(0))
    };
    format!(
        "\nThree nodes are up, with their data in {}:\n{}\n\
         Endpoints: {endpoints}\n\
         Console:   http://{}/\n\n\
         Try, in another terminal:\n  \
         {program} put greeting hello{flag}\n  \
         {program} get greeting{flag}\n  \
         {program} status{flag}\n  \
         etcdctl --endpoints {endpoints} get greeting\n\n\
         Kill any one node, and the other two carry on. Ctrl-C stops them all.\n\n",
        arguments.data_dir.display(),
        nodes.iter().map(row).collect::<String>(),
        nodes[0].endpoint,
    )
}

async fn stop(mut nodes: Vec<Process>) {
    // A child has an id only until it has been waited for, so no other process can have that id.
    for pid in nodes.iter().filter_map(|node| Pid::from_raw(node.child.id()? as i32)) {
        _ = kill_process(pid, Signal::TERM);
        _ = kill_process(pid, Signal::CONT);
    }
    let deadline = Instant::now() + STOP_TIMEOUT;
    for node in &mut nodes {
        if timeout_at(deadline, node.child.wait()).await.is_err() {
            _ = node.child.kill().await;
        }
    }
}
