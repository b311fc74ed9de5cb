//! One run of one node, on a runtime of its own whose clock moves only when it is told to.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use matchpoint_node::{Config, CurrentMember, Environment, Node, StartError};
use matchpoint_replication::Member;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::exit::{Cause, Exit};

/// Time stands still while any task is ready, so a busy loop would otherwise hang the run.
const MAX_POLLS_PER_TICK: u64 = 2_000_000;

pub struct Process {
    /// Set once the node has started.
    member: Arc<OnceLock<CurrentMember>>,
    main: JoinHandle<Result<(), StartError>>,
    stop: Option<oneshot::Sender<()>>,
    polls: Arc<AtomicU64>,
    /// Time that has passed on this process's clock but is less than tokio's resolution, or passed
    /// while it was paused.
    pub owed: Duration,
    pub paused: bool,
    runtime: Runtime,
}

#[cfg(tokio_unstable)]
fn make_repeatable(builder: &mut Builder, seed: u64, polls: Arc<AtomicU64>) {
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes())).on_before_task_poll(
        move |_| {
            assert!(polls.fetch_add(1, Ordering::Relaxed) < MAX_POLLS_PER_TICK, "a node is in a busy loop");
        },
    );
}

#[cfg(not(tokio_unstable))]
fn make_repeatable(_: &mut Builder, _: u64, _: Arc<AtomicU64>) {
    panic!(
        "the simulator needs `--cfg tokio_unstable` to seed tokio and limit it to {MAX_POLLS_PER_TICK} polls"
    );
}

impl Process {
    pub fn start(config: Config, environment: Environment, seed: u64) -> Self {
        let (mut builder, polls) = (Builder::new_current_thread(), Arc::default());
        make_repeatable(&mut builder, seed, Arc::clone(&polls));
        let runtime =
            builder.enable_time().start_paused(true).build().expect("a runtime without I/O needs nothing");
        let (member, (stop, stopped)) = (Arc::new(OnceLock::new()), oneshot::channel());
        let started = member.clone();
        let main = runtime.spawn(async move {
            let node = Node::start(config, environment).await?;
            started.get_or_init(|| node.member());
            node.run_until(stopped.map(drop)).await
        });
        Self { member, main, stop: Some(stop), polls, owed: Duration::ZERO, paused: false, runtime }
    }

    pub fn member(&self) -> Option<Arc<Member>> {
        self.member.get()?.borrow().clone()
    }

    /// Runs `work` as one of the member's tasks, if there is a member.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Member>) -> F) {
        let _inside = self.runtime.enter();
        if let Some(member) = self.member() {
            member.tasks().spawn("operator", work(member.clone()).map(Ok));
        }
    }

    /// As SIGTERM does.
    pub fn ask_to_stop(&mut self) {
        self.stop = None;
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.is_none()
    }

    /// Runs for `duration` on the process's own clock, after a jump over any time that it is owed.
    /// Returns how it exited, if it did.
    pub fn tick(&mut self, duration: Duration) -> Option<Exit> {
        let whole_millis = |duration: Duration| Duration::from_millis(duration.as_millis() as u64);
        let jump = whole_millis(self.owed);
        self.owed += duration;
        if self.paused {
            return None;
        }
        let run = whole_millis(self.owed - jump);
        self.owed -= jump + run;
        self.polls.store(0, Ordering::Relaxed);
        self.runtime.block_on(async {
            if !jump.is_zero() {
                tokio::time::advance(jump).await;
            }
            tokio::time::sleep(run).await;
        });
        let exit = self.main.is_finished().then(|| self.runtime.block_on(&mut self.main))?;
        Some(match exit {
            Ok(result) => result.into(),
            Err(panic) => Exit::Failed { cause: Cause::Unexpected, message: panic.to_string() },
        })
    }
}
