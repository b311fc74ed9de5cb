//! Makes the nodes of `up` and `drill` end when that command, their *supervisor*, does.
//!
//! A supervisor stops its nodes when it ends in an orderly way. After SIGKILL, SIGHUP or a panic it cannot, and the
//! nodes would keep their ports and directories until somebody found them. So each node sees to its own end: the
//! supervisor puts its process id in a variable, and a node that finds the variable has itself killed when that
//! process dies. A node loses nothing by being killed. A `serve` without the variable is left alone.
//!
//! On Linux the kernel sends the SIGKILL, which also reaches a node that a drill has frozen with SIGSTOP. Elsewhere
//! a thread of the node watches its parent, and frozen nodes need [`may_freeze`].

use std::path::Path;
use std::time::Duration;
use std::{env, process, thread};

use anyhow::{Context, ensure};
use rustix::process::{Pid, Signal, getpid, getppid, kill_process};
use tokio::process::Command;

/// It is not a setting, and not a stable interface.
const SUPERVISOR_VARIABLE: &str = "MATCHPOINT_INTERNAL_SUPERVISOR";
const PARENT_POLL: Duration = Duration::from_millis(100);

/// Which of the supervisor's variables a node gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Variables {
    Inherited,
    Cleared,
}

/// The command for a node that ends with this process. Spawn it at once, on the main thread: Linux kills the node
/// when the *thread* that has spawned it ends.
pub fn node_command(program: &Path, variables: Variables) -> Command {
    assert_eq!(thread::current().name(), Some("main"), "a node would die with the thread that spawns it");
    let mut command = Command::new(program);
    if variables == Variables::Cleared {
        command.env_clear();
    }
    command.env(SUPERVISOR_VARIABLE, process::id().to_string());
    command
}

/// Prepares for a node that will get SIGSTOP, and then cannot watch its parent. Outside Linux it gets a process
/// group of its own. POSIX sends SIGHUP and SIGCONT to a group with a stopped member when the group is orphaned.
pub fn may_freeze(command: &mut Command) {
    if !cfg!(target_os = "linux") {
        command.process_group(0);
    }
}

/// Has this process killed when its supervisor dies, if it has one. Call it on the main thread, since Linux keeps
/// the request only for as long as the calling thread lives.
pub fn end_with_supervisor() -> anyhow::Result<()> {
    let Some(text) = env::var_os(SUPERVISOR_VARIABLE) else { return Ok(()) };
    let id = text.to_str().and_then(|text| text.parse::<i32>().ok()).filter(|&id| id > 0);
    let supervisor = id
        .and_then(Pid::from_raw)
        .with_context(|| format!("{SUPERVISOR_VARIABLE} does not hold a process id; unset it"))?;
    if !ask_kernel_to_kill_with_parent() {
        thread::Builder::new().name("supervision".into()).spawn(move || watch_parent(supervisor))?;
    }
    // The kernel sends nothing for a parent that died before the request, so this check has to come second.
    ensure!(getppid() == Some(supervisor), "the command that started this node has ended");
    Ok(())
}

#[cfg(target_os = "linux")]
fn ask_kernel_to_kill_with_parent() -> bool {
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL)).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn ask_kernel_to_kill_with_parent() -> bool {
    false
}

/// An orphan is adopted by another process, so its parent's id changes.
fn watch_parent(supervisor: Pid) {
    while getppid() == Some(supervisor) {
        thread::sleep(PARENT_POLL);
    }
    _ = kill_process(getpid(), Signal::KILL);
}
