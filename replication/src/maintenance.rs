//! Drives the engine's checkpoints, cleaning and file deletion.
//!
//! The engine has no thread of its own for that work, and cannot know by itself which entries other members
//! still need. So each round of this task tells it what every member holds, does the work that it asks for,
//! and passes its wish to purge on to openraft.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{CleanerSummary, MaintenanceReport, Mark, Work};
use tokio::time::sleep;

use crate::config::protocol::{LEAVING_TOMBSTONES, TALLYING};
use crate::feeder::Feeders;
use crate::membership::protocol::AgreedProtocol;
use crate::raft::consensus::Consensus;
use crate::raft::purge::request_purge;
use crate::raft::storage::Store;
use crate::runtime::errors::Halt;
use crate::runtime::events::{Event, Events};
use crate::runtime::host::Observation;

const IDLE_POLL: Duration = Duration::from_millis(100);
/// The wait while openraft carries out a purge, or a holder lets go of its files.
const BUSY_POLL: Duration = Duration::from_millis(20);
/// The wait after a checkpoint had no room. It is long, since each attempt may log something in vain.
const NO_ROOM_DELAY: Duration = Duration::from_secs(1);
/// The cleaner runs this many steps before the free space is measured again.
const CLEANER_STEPS: usize = 8;
/// Each reads the leaves of one branch.
const BACKFILL_STEPS: usize = 8;

pub(crate) async fn run(
    store: Arc<Store>,
    consensus: Arc<Consensus>,
    feeders: Arc<Feeders>,
) -> Result<(), Halt> {
    let mut last_trouble = None;
    let mut cleaned_at = None;
    let protocol = AgreedProtocol::new(store.clone());
    loop {
        feeders.review(&consensus);
        store.engine.set_smallest_member(feeders.smallest_capacity_bytes());
        // A large disk is in no hurry to free its garbage, but a restore would copy that too.
        let horizon = feeders.horizon_to_clean_for_restore();
        if horizon > cleaned_at {
            cleaned_at = horizon;
            let text = "the log is cleaned, so that a restore fits a replica whose disk is full";
            store.events.emit(Event::Space(text.into()).marked(Mark::CleaningForRestore));
            store.run(|store| store.engine.begin_thorough_pass()).await?;
        }
        if !store.engine.may_have_tombstones() && protocol.is_at_least(LEAVING_TOMBSTONES) {
            begin_tombstones(&store).await?;
        }
        let held_by_all = feeders.held_by_all();
        let mut report = store.run(move |store| store.engine.maintain(held_by_all)).await?;
        // A full replica gets a restore only once the entries that it lacks are purged. So they are purged
        // early, even though their files stay.
        if feeders.would_restore_fit_a_full_replica() {
            report.purge = report.purge.max(store.engine.purge_limit(held_by_all));
        }
        log_report(&store.events, &report, &mut last_trouble);
        let is_purging = request_purge(&store, &consensus.raft, report.purge).await;
        let has_backfilled = report.work.is_none()
            && !store.engine.is_backfilled()
            && protocol.is_at_least(TALLYING)
            && backfill(&store).await?;
        match report.work {
            Some(Work::Checkpoint) => checkpoint(&store).await?,
            Some(Work::Sweep) => clean(&store).await?,
            None if has_backfilled || !report.deleted.is_empty() => {}
            None if is_purging || report.revoked.is_some() => sleep(BUSY_POLL).await,
            None => sleep(IDLE_POLL).await,
        }
    }
}

/// Moves the log to format version 7, unless the volume is too full even for that.
async fn begin_tombstones(store: &Arc<Store>) -> Result<(), Halt> {
    match store.run(|store| store.engine.begin_tombstones()).await {
        Err(fault) if !store.can_wait_for_room(&fault) => Err(fault.into()),
        _ => Ok(()),
    }
}

/// Moves the log to format version 6, and adds tallies to a part of its tree. Returns whether it added any.
async fn backfill(store: &Arc<Store>) -> Result<bool, Halt> {
    let steps = |Store { engine, .. }: &Store| {
        engine.begin_tallies()?;
        let mut steps = 0;
        while steps < BACKFILL_STEPS && engine.backfill_step()? {
            steps += 1;
        }
        Ok(steps > 0)
    };
    match store.run(steps).await {
        Ok(true) => {
            tracing::debug!(mark = Mark::TalliesAdded.name(), "tree: counted the keys of older leaves");
            Ok(true)
        }
        Err(fault) if !store.is_repairable(&fault) && !store.can_wait_for_room(&fault) => Err(fault.into()),
        Ok(false) | Err(_) => Ok(false),
    }
}

async fn checkpoint(store: &Arc<Store>) -> Result<(), Halt> {
    loop {
        let started = tokio::time::Instant::now();
        let stepped = store.run(|store| store.engine.checkpoint_step()).await;
        store.host.observe(Observation::CheckpointStep(started.elapsed()));
        match stepped {
            Ok(true) => break,
            Ok(false) => {}
            Err(fault) if store.can_wait_for_room(&fault) => {
                tracing::debug!(mark = Mark::AwaitingRoom.name(), "checkpoint: put off until there is room");
                sleep(NO_ROOM_DELAY).await;
                return Ok(());
            }
            Err(fault) => return Err(fault.into()),
        }
    }
    tracing::debug!(mark = Mark::CheckpointComplete.name(), "checkpoint: complete");
    Ok(())
}

async fn clean(store: &Arc<Store>) -> Result<(), Halt> {
    let tombstones = store.engine.tombstones();
    if tombstones > 0 {
        tracing::debug!(
            mark = Mark::WorkingOffTombstones.name(),
            "cleaner: {tombstones} ranges lack their deletions"
        );
    }
    let steps = if store.engine.lives_on_ballast() { 1 } else { CLEANER_STEPS };
    for _ in 0..steps {
        let summary = match store.run(|store| store.engine.cleaner_step()).await {
            Ok(Some(summary)) => summary,
            Ok(None) => continue,
            // The run goes on once the damaged node has been repaired. Checkpoints must not wait for that.
            Err(fault) if store.is_repairable(&fault) => {
                sleep(IDLE_POLL).await;
                break;
            }
            Err(fault) => return Err(fault.into()),
        };
        let CleanerSummary { dropped_versions, cleaned_files, moved_bytes } = summary;
        tracing::debug!(
            mark = Mark::VersionsDropped.name(),
            "compressor: dropped {dropped_versions} versions"
        );
        if cleaned_files > 0 {
            tracing::debug!(
                mark = Mark::FilesCleaned.name(),
                "cleaner: moved {moved_bytes} bytes out of {cleaned_files} files"
            );
        }
        break;
    }
    Ok(())
}

fn log_report(events: &Events, report: &MaintenanceReport, last_trouble: &mut Option<Event>) {
    for file in &report.deleted {
        tracing::debug!(mark = Mark::FileDeleted.name(), "cleaner: deleted file {file}");
    }
    if let Some((holder, bytes)) = &report.revoked {
        let text = format!("the disk is short, so the {holder} has to let go of {bytes} bytes");
        events.emit(Event::Space(text).marked(Mark::GuardRevoked));
    }
    if report.dropped_set_aside {
        events.emit(Event::Space("the disk is short, so the files that were set aside are deleted".into()));
    }
    match &report.trouble {
        Some(fault) => {
            let event = Event::Space(format!("will try again: {fault}"));
            events.emit_if_new(last_trouble, event.marked(Mark::MaintenanceFailed));
        }
        None => *last_trouble = None,
    }
}
