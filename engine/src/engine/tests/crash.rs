//! Random work against the model, on a disk that fails at a random write and then loses power.

use std::sync::Arc;

use matchpoint_vlsn::Vlsn;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::model::Model;
use super::*;
use crate::checkpoint::frame::Checkpoint;
use crate::log::Scanner;
use crate::read::view::View;
use crate::tree::utilization::Utilization;
use crate::tree::{Bounds, Child, Image, recount, verify_tallies};

/// Counts the rare paths that the seeds reached.
#[derive(Debug, Default)]
struct Reached {
    torn_tails: u64,
    finished_rollbacks: u64,
    nested_periods: u64,
    crashes_in_recovery: u64,
    lost_unsynced: u64,
    checkpoints: u64,
    dropped_versions: u64,
    cleaned_files: u64,
    purges: u64,
    deleted_files: u64,
    backfills: u64,
}

struct Run {
    rng: StdRng,
    config: Config,
    disk: MemoryDisk,
    /// Every state of the log since the last sync, oldest first. A crash must leave one of them.
    possible: Vec<Model>,
    /// How many entries the engine was told are committed.
    committed: usize,
    /// How many entries a complete checkpoint holds.
    checkpointed: u64,
    /// How many the checkpoint under way holds.
    checkpointing: Option<u64>,
    term: u64,
}

impl Run {
    fn model(&self) -> &Model {
        self.possible.last().unwrap()
    }

    fn synced(&mut self) {
        self.possible.drain(..self.possible.len() - 1);
    }

    fn step(&mut self, engine: &Engine, held: &mut Arc<View>, reached: &mut Reached) -> Result<(), Fault> {
        let mut model = self.model().clone();
        match self.rng.random_range(0..29) {
            0..8 => {
                let entry = model.grow(self.term, &mut self.rng);
                self.possible.push(model);
                engine.append(&entry)?;
            }
            8 | 9 => {
                engine.sync_through(engine.end())?;
                self.synced();
            }
            10 => engine.write_commit_marker()?,
            11 | 12 => {
                self.committed = self.rng.random_range(self.committed..=model.steps.len());
                if let Some(last) = (self.committed as u64).checked_sub(1) {
                    apply_through(engine, last)?;
                }
            }
            13 | 14 => {
                let kept = self.rng.random_range(self.committed..=model.steps.len());
                let dead = model.steps.split_off(kept).len();
                self.possible.push(model);
                self.term += 1;
                let rollback = engine.roll_back((kept as u64).checked_sub(1).map(Vlsn))?;
                assert_eq!(rollback.map_or(0, |done| done.dead.last.0 + 1 - done.dead.first.0), dead as u64);
                if rollback.is_some() {
                    self.synced();
                }
            }
            15..19 => {
                let begun_at = *self.checkpointing.get_or_insert(self.committed as u64);
                if engine.checkpoint_step()? {
                    (self.checkpointed, self.checkpointing) = (begun_at, None);
                    reached.checkpoints += 1;
                }
            }
            19..22 => {
                let report = engine.maintain(self.rng.random_bool(0.7).then_some(Vlsn(u64::MAX)))?;
                reached.deleted_files += report.deleted.len() as u64;
                reached.purges += report.purge.map(|id| engine.purge(id)).transpose()?.iter().count() as u64;
            }
            22..26 => {
                for _ in 0..self.rng.random_range(1..20) {
                    let summary = engine.cleaner_step()?.unwrap_or_default();
                    reached.dropped_versions += summary.dropped_versions;
                    reached.cleaned_files += summary.cleaned_files as u64;
                }
                model.check(&engine.view(), &mut self.rng);
            }
            26 => {
                if self.rng.random_ratio(1, 6) {
                    if engine.nodes.has_tallies() {
                        engine.begin_tombstones()
                    } else {
                        engine.begin_tallies()
                    }?;
                }
                for _ in 0..self.rng.random_range(1..8) {
                    reached.backfills += u64::from(engine.backfill_step()?);
                }
            }
            _ => {
                // A view must stay what it was, through every later change and eviction.
                model.check(held, &mut self.rng);
                *held = engine.view();
                assert!(model.is_log_of(engine));
            }
        }
        Ok(())
    }

    fn crash(&mut self) {
        self.disk = if self.rng.random_ratio(1, 4) {
            self.disk.after_kill()
        } else {
            self.disk.after_power_loss(&mut self.rng)
        };
    }

    fn recover(&mut self, reached: &mut Reached) -> Engine {
        let (engine, recovery) = loop {
            if self.rng.random_ratio(1, 4) {
                self.disk.fail_after(self.rng.random_range(0..8));
            }
            match open_without_tallies(&self.disk, self.config.clone()) {
                Ok(opened) => break opened,
                Err(fault) => assert!(self.disk.has_failed(), "{fault}"),
            }
            reached.crashes_in_recovery += 1;
            self.crash();
        };
        let state = self.possible.iter().rposition(|model| model.is_log_of(&engine));
        let state = state.expect("the log is in none of the states that it had since the last sync");
        reached.lost_unsynced += u64::from(state + 1 < self.possible.len());
        reached.torn_tails += u64::from(recovery.torn_bytes > 0);
        reached.finished_rollbacks += u64::from(recovery.finished_rollback.is_some());
        self.possible = vec![self.possible[state].clone()];

        let applied = Vlsn::after(engine.view().applied().entry.map(|id| id.vlsn)).0;
        assert!((self.checkpointed..=self.committed as u64).contains(&applied));
        (self.committed, self.checkpointing) = (applied as usize, None);
        self.possible[0].check(&engine.view(), &mut self.rng);
        check_counts(&engine);
        let periods = engine.entries.index().periods.clone();
        assert_eq!(periods.unfinished(), None);
        reached.nested_periods +=
            periods.all().windows(2).filter(|two| two[1].contains(two[0].start)).count() as u64;
        engine
    }
}

/// The writer's utilization counts and tallies, and those of the last checkpoint, must equal a recount.
pub(super) fn check_counts(engine: &Engine) {
    let check = |root: &Child, counted: &Utilization| {
        let mut recounted = Utilization::default();
        recount(&engine.nodes, root, &mut recounted, &mut |_, _| Ok(())).unwrap();
        assert_eq!(*counted, recounted);
        verify_tallies(&engine.nodes, root, Bounds::ROOT).unwrap();
    };
    let writers =
        engine.state_machine.with_applier(|applier| Ok((applier.view(), applier.tree.utilization().clone())));
    let (view, counted) = writers.unwrap();
    check(view.root().unwrap(), &counted);
    if let Some(lsn) = engine.log.files().manifest().checkpoint {
        let frame = Scanner::new(engine.log.files(), lsn, []).unwrap().next().unwrap().unwrap();
        let saved = Checkpoint::decode(engine.config.stride, &frame.body).unwrap().tree;
        check(&Child::Logged(Image::at(saved.root)), &saved.utilization);
    }
}

pub(super) fn random_config(rng: &mut StdRng) -> Config {
    Config {
        cache_bytes: 1 << rng.random_range(10..19),
        file_bytes: 1 << rng.random_range(9..16),
        checkpoint_step_bytes: 1 << rng.random_range(6..13),
        node_slots: rng.random_range(4..20),
        min_utilization_percent: rng.random_range(30..90),
        ..tiny()
    }
}

fn run(seed: u64, reached: &mut Reached) {
    let mut rng = StdRng::seed_from_u64(seed);
    let config = random_config(&mut rng);
    let (disk, possible) = (MemoryDisk::default(), vec![Model::default()]);
    let mut run =
        Run { rng, config, disk, possible, committed: 0, checkpointed: 0, checkpointing: None, term: 1 };
    for _ in 0..10 {
        let engine = run.recover(reached);
        let mut held = engine.view();
        run.disk.fail_after(run.rng.random_range(0..200));
        match (0..90).try_for_each(|_| run.step(&engine, &mut held, reached)) {
            Ok(()) => check_counts(&engine),
            Err(fault) => {
                assert!(run.disk.has_failed(), "{fault}");
                assert_eq!(engine.sync_through(engine.end()), Err(fault));
            }
        }
        run.crash();
    }
}

/// `MATCHPOINT_SEEDS=A..B` runs other seeds than the usual ones.
#[test]
fn a_crash_at_any_write_keeps_what_was_synced_and_matches_the_model() {
    let mut reached = Reached::default();
    for seed in chosen_seeds().unwrap_or(0..400) {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(seed, &mut reached)));
        assert!(outcome.is_ok(), "replay with MATCHPOINT_SEEDS={seed}..{}", seed + 1);
    }
    let Reached {
        torn_tails, finished_rollbacks, nested_periods, crashes_in_recovery, lost_unsynced, ..
    } = reached;
    let Reached { checkpoints, dropped_versions, cleaned_files, purges, deleted_files, .. } = reached;
    let counts = [
        &[torn_tails, finished_rollbacks, nested_periods, crashes_in_recovery, lost_unsynced][..],
        &[checkpoints, dropped_versions, cleaned_files, purges, deleted_files, reached.backfills],
    ]
    .concat();
    println!("{reached:?}");
    assert!(chosen_seeds().is_some() || counts.iter().all(|&count| count >= 10), "{reached:?}");
}
