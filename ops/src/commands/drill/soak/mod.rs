//! `drill soak`: overlaps random faults for as long as the user asks.
//!
//! The other drills each inflict one fault on a healthy group. Here the faults come in *rounds*, in which several are
//! active at once, and the next round may begin while the nodes still recover. [`plan`] chooses them.
//!
//! The rounds of about a minute make a *stretch*. At its end every acknowledged write is checked on every node, and then
//! deleted. So a long soak needs no more memory or disk than a short one, and a loss is found near its cause.

mod plan;

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use matchpoint_client::{DEFAULT_DATABASE, Keys};
use rustix::process::Signal;
use tokio::time::{Instant, sleep};

use self::plan::{Fault, Kind, Situation, Step, draw_round};
use super::damage::Target;
use super::scratch::{Scratch, name, until};
use super::workload::{Tally, Workload};
use super::{PREFIX, Report, judge};
use crate::arguments::{Drill, DrillName};

const DEFAULT_DURATION: Duration = Duration::from_secs(60);
const STRETCH: Duration = Duration::from_secs(60);
/// The longest wait between two steps. It is a little more than the replicas wait for a silent master.
const MAX_GAP: Duration = Duration::from_millis(1500);
/// Only this many of the values that were damaged are read again after each stretch.
const MAX_TARGETS: usize = 100;

struct Soak<'a> {
    scratch: &'a mut Scratch,
    /// The values that were damaged, oldest first.
    targets: VecDeque<Target>,
}

/// Stops after the first stretch that breaks a promise. The report has the timeline of the last stretch.
pub async fn run(arguments: &Drill, scratch: &mut Scratch) -> anyhow::Result<Report> {
    scratch.timeline.write_to(scratch.directory())?;
    scratch.start_all(DrillName::Soak.settings()).await?;
    let started = Instant::now();
    let end = started + arguments.duration.unwrap_or(DEFAULT_DURATION);
    let mut soak = Soak { scratch, targets: VecDeque::new() };
    let mut total = Tally::default();
    loop {
        let endpoints = soak.scratch.endpoints();
        let mut workload =
            Workload::start(endpoints, Default::default(), PREFIX, arguments.durability.into())?;
        soak.scratch.timeline.restart();
        let played = soak.play_stretch(&mut workload, end.min(Instant::now() + STRETCH)).await;
        total.add(workload.verify().await);
        drop(workload);
        let mut report = judge(DrillName::Soak, arguments, played, total.clone(), &soak.scratch.timeline);
        if !report.broken.is_empty() || Instant::now() >= end {
            return Ok(report);
        }
        if let Err(error) = soak.clear().await {
            report.broken.push(format!("the checked writes cannot be deleted: {error}"));
            return Ok(report);
        }
        let (seconds, writes) = (started.elapsed().as_secs(), total.acknowledged_writes);
        _ = writeln!(io::stderr(), "soak: no promise broken after {seconds} s and {writes} writes");
    }
}

impl Soak<'_> {
    async fn play_stretch(&mut self, workload: &mut Workload, end: Instant) -> anyhow::Result<()> {
        workload.progress().await?;
        loop {
            self.play_round(workload).await?;
            if Instant::now() >= end {
                break;
            }
        }
        workload.stop().await;
        self.scratch.converge().await?;
        for target in &self.targets {
            self.scratch.check_target(target).await?;
        }
        Ok(())
    }

    async fn clear(&self) -> anyhow::Result<()> {
        self.scratch.client.database(DEFAULT_DATABASE).delete_range(Keys::prefix(PREFIX)).await?;
        Ok(self.scratch.timeline.write_to(self.scratch.directory())?)
    }

    async fn play_round(&mut self, workload: &Workload) -> anyhow::Result<()> {
        let steps = draw_round(&mut rand::rng());
        if steps.iter().any(|step| matches!(step, Step::Begin(Fault { kind: Kind::Damage, .. }))) {
            if self.targets.len() == MAX_TARGETS {
                self.targets.pop_front();
            }
            self.scratch.converge().await?;
            self.targets.push_back(self.scratch.put_target().await?);
        }
        let mut situation = Situation::default();
        for step in steps {
            situation.apply(step);
            workload.expect_writes(situation.has_majority());
            self.take(step).await?;
            self.scratch.links.cut(situation.active.iter().flat_map(|fault| fault.cuts()));
            if situation.has_majority() && rand::random() {
                workload.progress().await?;
            } else {
                sleep(MAX_GAP.mul_f64(rand::random())).await;
            }
        }
        workload.progress().await?;
        if situation.wiped.is_some() {
            self.scratch.rejoined().await?;
        }
        Ok(())
    }

    /// Does all of `step` but the change to the links.
    async fn take(&mut self, step: Step) -> anyhow::Result<()> {
        let scratch = &mut *self.scratch;
        match step {
            Step::Begin(Fault { kind: Kind::Kill, node }) => scratch.end(&[node], Signal::KILL).await?,
            Step::Begin(Fault { kind: Kind::Stop, node }) => {
                // A process that has only just started does not catch the signal yet.
                until(&format!("an answer from {}", name(node)), async || scratch.status(node).await).await?;
                scratch.end(&[node], Signal::TERM).await?;
            }
            Step::Begin(Fault { kind: Kind::Wipe, node }) => scratch.wipe(node).await?,
            Step::End(Fault { kind: Kind::Kill | Kind::Stop | Kind::Wipe, node }) => scratch.start(node)?,
            Step::Begin(Fault { kind: Kind::Freeze, node }) => {
                scratch.signal(node, Signal::STOP, "freezes")?
            }
            Step::End(Fault { kind: Kind::Freeze, node }) => scratch.signal(node, Signal::CONT, "wakes")?,
            Step::Begin(Fault { kind: Kind::Damage, node }) => {
                // A network restore may be replacing the files just now.
                if let Err(error) =
                    scratch.damage(node, self.targets.back().expect("the round has put one")).await
                {
                    scratch.timeline.note(format!("flips no bit, because {error}"));
                }
            }
            Step::End(Fault { kind: Kind::Damage, .. }) => {}
            Step::Begin(fault) => scratch.timeline.note(format!("cuts the links {}", links_of(fault))),
            Step::End(fault) => scratch.timeline.note(format!("ends its cut of {}", links_of(fault))),
        }
        Ok(())
    }
}

fn links_of(fault: Fault) -> String {
    let links = fault.cuts().into_iter().map(|(from, to)| format!("{} to {}", name(from), name(to)));
    links.collect::<Vec<_>>().join(", ")
}
