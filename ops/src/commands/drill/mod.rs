//! `drill`: breaks a scratch group of real processes under load, and checks that the group keeps its promises.
//!
//! - [`scratch`] runs the three nodes, and [`links`] can cut the connections between them.
//! - [`workload`] writes and reads meanwhile, and counts lost writes and stale reads.
//! - [`faults`] has the steps of each drill. Those of [`transfer`] can also run on a live group, and
//!   those of [`damage`] flip bits of chosen values.
//! - [`soak`] overlaps random faults for a long time.
//! - [`timeline`] records what happened, for the report.

mod damage;
mod faults;
mod links;
mod scratch;
mod soak;
mod timeline;
mod transfer;
mod workload;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use matchpoint_client::{Client, DEFAULT_DATABASE, Keys};
use serde_json::json;

use self::scratch::Scratch;
use self::timeline::{Event, Timeline};
use self::workload::{Tally, Workload};
use crate::arguments::{Drill, DrillName};
use crate::process::signals::StopSignals;
use crate::text::escape_controls;

const PREFIX: &str = "matchpoint-drill/";

struct Report {
    name: String,
    tally: Tally,
    events: Vec<Event>,
    /// The promises that were not kept.
    broken: Vec<String>,
    /// Where a failed soak has left its logs and the nodes' directories.
    kept: Option<PathBuf>,
}

async fn rehearse(name: DrillName, arguments: &Drill, scratch: &mut Scratch) -> anyhow::Result<Report> {
    if name == DrillName::Soak {
        return soak::run(arguments, scratch).await;
    }
    scratch.start_all(name.settings()).await?;
    let mut workload =
        Workload::start(scratch.endpoints(), Default::default(), PREFIX, arguments.durability.into())?;
    workload.progress().await?;
    scratch.timeline.restart();
    let recovery = async {
        name.play(scratch, &workload).await?;
        workload.progress().await?;
        workload.stop().await;
        scratch.converge().await
    };
    let played = recovery.await;
    Ok(judge(name, arguments, played, workload.verify().await, &scratch.timeline))
}

/// `None` if a signal came first.
async fn unless_interrupted<T>(signals: &mut StopSignals, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        () = signals.next() => None,
        output = work => Some(output),
    }
}

async fn on_scratch_group(
    name: DrillName,
    arguments: &Drill,
    signals: &mut StopSignals,
) -> anyhow::Result<Report> {
    let mut scratch = Scratch::new(Timeline::default()).await?;
    let report = unless_interrupted(signals, rehearse(name, arguments, &mut scratch)).await;
    let directory = scratch.into_directory().await;
    match report.context("the drill was interrupted")? {
        Ok(report) if name == DrillName::Soak && !report.broken.is_empty() => {
            Ok(Report { kept: Some(directory.keep()), ..report })
        }
        Err(error) if name == DrillName::Soak => {
            bail!("{error}; the logs are kept in {}", directory.keep().display())
        }
        report => report,
    }
}

async fn on_live_group(arguments: &Drill, signals: &mut StopSignals) -> anyhow::Result<Report> {
    let options = arguments.identity.options_or_variables()?;
    let (client, timeline) =
        (Client::with_options(arguments.endpoints(), options.clone())?, Timeline::default());
    let prefix = format!("{PREFIX}{}-{}/", UNIX_EPOCH.elapsed()?.as_nanos(), std::process::id());
    let database = client.database(DEFAULT_DATABASE);
    // A group that takes no writes gives its reason here.
    database.put(&prefix, "").await?;
    let mut workload = Workload::start(arguments.endpoints(), options, &prefix, arguments.durability.into())?;
    let drill = async {
        let played = async {
            workload.progress().await?;
            transfer::there_and_back(&client, &timeline, &workload).await?;
            workload.progress().await
        };
        let played = played.await;
        workload.stop().await;
        judge(DrillName::Transfer, arguments, played, workload.verify().await, &timeline)
    };
    let report = unless_interrupted(signals, drill).await;
    workload.stop().await;
    let deleted = database.delete_range(Keys::prefix(&prefix)).await;
    deleted.map_err(|error| anyhow::anyhow!("the drill's keys may be left under {prefix}: {error}"))?;
    report.context("the drill was interrupted")
}

fn judge(
    name: DrillName,
    arguments: &Drill,
    played: anyhow::Result<()>,
    tally: Tally,
    timeline: &Timeline,
) -> Report {
    let mut broken = Vec::from_iter(played.err().map(|error| error.to_string()));
    let promises = [
        (tally.lost_writes == 0, format!("{} acknowledged writes are lost", tally.lost_writes)),
        (tally.stale_reads == 0, format!("{} reads were stale", tally.stale_reads)),
        (
            tally.failed_requests == 0 || !name.is_seamless(),
            format!("{} requests failed", tally.failed_requests),
        ),
        (
            tally.unavailable <= arguments.max_unavailable,
            format!("writes paused for more than {:?}", arguments.max_unavailable),
        ),
    ];
    broken.extend(
        promises
            .into_iter()
            .filter(|(is_kept, _)| !is_kept)
            .map(|(_, text)| text)
            .chain(tally.unchecked.clone()),
    );
    Report { name: name.to_string(), tally, events: timeline.events(), broken, kept: None }
}

impl Report {
    fn to_json(&self) -> String {
        let Tally {
            acknowledged_writes, lost_writes, reads, stale_reads, failed_requests, unavailable, ..
        } = &self.tally;
        let event = |Event { at, who, text, .. }: &Event| json!({ "ms": at.as_millis() as u64, "who": who, "event": text });
        let mut report = json!({
            "drill": self.name,
            "passed": self.broken.is_empty(),
            "broken": self.broken,
            "acknowledged_writes": acknowledged_writes,
            "lost_writes": lost_writes,
            "reads": reads,
            "stale_reads": stale_reads,
            "failed_requests": failed_requests,
            "unavailable_ms": unavailable.as_millis() as u64,
            "timeline": self.events.iter().map(event).collect::<Vec<_>>(),
        });
        if let Some(kept) = &self.kept {
            report["kept"] = kept.to_string_lossy().into();
        }
        report.to_string()
    }

    fn to_text(&self) -> String {
        let Tally {
            acknowledged_writes, lost_writes, reads, stale_reads, failed_requests, unavailable, ..
        } = &self.tally;
        let line = |Event { at, who, text, .. }: &Event| {
            format!("{:8.3} s  {who:5}  {}\n", at.as_secs_f64(), escape_controls(text))
        };
        let verdict = if self.broken.is_empty() {
            "PASSED".into()
        } else {
            format!("FAILED: {}", self.broken.join("; "))
        };
        format!(
            "{name}\n{}{acknowledged_writes} writes acknowledged, {lost_writes} lost; {reads} reads, {stale_reads} stale; \
             {failed_requests} requests failed; writes paused for {} ms\n{name} {verdict}\n",
            self.events.iter().map(line).collect::<String>(),
            Duration::as_millis(unavailable),
            name = self.name,
        )
    }
}

pub async fn run(arguments: Drill) -> anyhow::Result<()> {
    let (mut signals, is_live) = (StopSignals::catch()?, !arguments.endpoints.is_empty());
    ensure!(
        !is_live || arguments.name == DrillName::Transfer,
        "only the transfer drill runs on a live group; leave --endpoints out"
    );
    ensure!(
        arguments.duration.is_none() || arguments.name == DrillName::Soak,
        "only the soak drill has a duration; leave --duration out"
    );
    let names = DrillName::value_variants().iter().filter(|&&name| match arguments.name {
        DrillName::All => !matches!(name, DrillName::All | DrillName::Soak),
        chosen => name == chosen,
    });
    let mut failed = Vec::new();
    for &name in names {
        let report = match is_live {
            true => on_live_group(&arguments, &mut signals).await?,
            false => on_scratch_group(name, &arguments, &mut signals).await?,
        };
        failed.extend((!report.broken.is_empty()).then(|| report.name.clone()));
        // `main` treats a closed pipe as success, which would hide a failed drill. So ignore the error.
        _ = writeln!(io::stdout(), "{}", if arguments.json { report.to_json() } else { report.to_text() });
        if let Some(kept) = report.kept {
            bail!("a promise was broken in {name}; the logs and the data are kept in {}", kept.display());
        }
    }
    ensure!(failed.is_empty(), "a promise was broken in {}", failed.join(", "));
    Ok(())
}
