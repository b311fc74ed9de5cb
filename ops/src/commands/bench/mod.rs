//! `bench`: loads a group or an etcd cluster, and reports throughput and latency.
//!
//! - [`workload`] chooses the operations and their keys, and [`pace`] when each starts.
//! - [`target`] makes an operation in either API, with the transfers in [`bank`].
//! - [`report`] prints the result.
//! - [`ceiling`] is a server that stores nothing, to compare with.

mod bank;
pub mod ceiling;
mod pace;
mod report;
mod target;
mod workload;

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use matchpoint_client::Error;
use tokio::task::JoinSet;

use self::pace::{Schedule, Tally};
use self::target::Target;
use self::workload::Plan;
use crate::arguments::{ApiName, Bench};
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::text::remark;

/// The size of a transaction that loads the keys before a run. It is within etcd's default limits.
const LOAD_KEYS: u32 = 100;
const LOAD_BYTES: u32 = 1 << 20;
const CONCURRENT_LOADS: usize = 8;

async fn load(plan: &Plan, target: &Target, value_bytes: u32) -> anyhow::Result<()> {
    let step = (LOAD_BYTES / value_bytes.max(1)).clamp(1, LOAD_KEYS);
    let write = |first: u64| {
        let indexes = first..plan.loaded.min(first + u64::from(step));
        let pairs: Vec<_> = indexes.map(|index| (plan.key(index), plan.first_value())).collect();
        async move {
            let count = pairs.len() as u64;
            target.put_all(pairs).await.map(|()| count)
        }
    };
    let mut written =
        stream::iter((0..plan.loaded).step_by(step as usize)).map(write).buffer_unordered(CONCURRENT_LOADS);
    let mut progress = Progress::keys("loading", plan.loaded);
    while let Some(count) =
        written.try_next().await.map_err(|error| anyhow!("cannot load the keys: {error}"))?
    {
        progress.add(count);
    }
    Ok(())
}

async fn measure(arguments: &Bench, plan: &Arc<Plan>, targets: &[Target]) -> anyhow::Result<()> {
    if arguments.reuse.is_none() {
        load(plan, &targets[0], arguments.value_bytes).await?;
    }
    let (schedule, mut clients) = (Arc::new(Schedule::starting_now(arguments)), JoinSet::new());
    for (number, target) in (0..arguments.clients).zip(targets.iter().cycle()) {
        let (schedule, plan, target) = (schedule.clone(), plan.clone(), target.clone());
        clients.spawn(async move { schedule.drive(number, || target.perform(plan.draw(), &plan)).await });
    }
    clients.join_all().await;
    let tally = schedule.tally();
    writeln!(io::stdout(), "{}", report::describe(arguments, &plan.prefix, &tally))?;
    let Tally { failures, first_failure, .. } = tally;
    ensure!(failures == 0, "{failures} operations failed; the first: {}", first_failure.unwrap_or_default());
    if arguments.workload.is_bank() {
        bank::audit(&targets[0], plan).await?;
    }
    Ok(())
}

pub async fn run(arguments: Bench) -> anyhow::Result<()> {
    ensure!(
        !arguments.workload.is_native() || arguments.api() == ApiName::Native,
        "etcd's API has neither transactions with locks nor additions; give --api native"
    );
    let clients =
        arguments.connection.separate_clients(arguments.connections.min(arguments.clients) as usize)?;
    let targets: Vec<_> = clients.into_iter().map(|client| Target::new(client, arguments.api())).collect();
    for target in &targets {
        match target.get("bench/".into()).await {
            Err(Error::Unavailable(cause)) => {
                bail!("a run needs every endpoint; start this one, or leave it out of --endpoints ({cause})")
            }
            answer => answer?,
        };
    }
    let plan = loop {
        let plan = Plan::new(&arguments);
        let is_fit = match arguments.reuse {
            Some(_) => targets[0].get(plan.key(plan.loaded.saturating_sub(1))).await?,
            None => !targets[0].has_keys_under(&plan.prefix).await?,
        };
        if is_fit {
            break Arc::new(plan);
        }
        ensure!(
            arguments.reuse.is_none(),
            "no run has left {} keys under {}; give the prefix and the --keys of a run with --keep",
            plan.loaded,
            plan.prefix
        );
    };
    let mut signals = StopSignals::catch()?;
    let measured = tokio::select! {
        measured = measure(&arguments, &plan, &targets) => measured,
        () = signals.next() => Err(anyhow!("the run was stopped")),
    };
    let removed = match arguments.keep || arguments.reuse.is_some() {
        true => Err("as asked".into()),
        false => tokio::select! {
            removed = targets[0].delete_under(&plan.prefix) => removed.map_err(|error| error.to_string()),
            () = signals.next() => Err("stopped".into()),
        },
    };
    if let Err(why) = removed {
        remark(&format!("the run's keys are left under {} ({why})", plan.prefix));
    }
    measured
}
