//! Every job of the engine on a thread of its own, all at once, against the model.
//!
//! The simulator runs a node on one thread, so it cannot see a race between two of these jobs. Here the seed
//! fixes the log, the settings and each thread's choices, and the operating system chooses how they
//! interleave. So a failing seed may need several runs to fail again.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::crash::{check_counts, random_config};
use super::model::Model;
use super::*;
use crate::log::protector::FileHolder;

const ENTRIES: usize = 150;
/// After so many entries the appender lets every other job take a step. Otherwise it could finish before
/// they start, and nothing would overlap.
const ENTRIES_PER_ROUND: usize = 5;
/// A run takes well under a second, so one that takes this long is stuck.
const DEADLOCK: Duration = Duration::from_secs(300);

/// Counts what happened while the appender was still at work.
#[derive(Debug, Default)]
struct Reached {
    rollbacks: AtomicU64,
    quick_applies: AtomicU64,
    fed_entries: AtomicU64,
    checkpoints: AtomicU64,
    cleaned_files: AtomicU64,
    deleted_files: AtomicU64,
    scrubs: AtomicU64,
    recoveries: AtomicU64,
}

struct Run {
    disk: MemoryDisk,
    engine: Engine,
    /// The log as it will be at the end.
    model: Model,
    /// Entries that are appended just before the model's entry with the same index, and rolled back.
    dead: Vec<Vec<Entry>>,
    /// How many of the model's entries are appended. They count as committed.
    appended: AtomicU64,
    /// How many of them a sync has covered.
    synced: AtomicU64,
    is_over: AtomicBool,
    reached: Arc<Reached>,
}

/// Ends the run when its thread ends, so that a panic does not leave the other threads waiting.
struct EndRun<'a>(&'a Run);

impl Drop for EndRun<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// One step of a job, which is called until the run is over.
type Job<'a> = Box<dyn FnMut(&mut StdRng) + Send + 'a>;

fn applied_count(engine: &Engine) -> u64 {
    Vlsn::after(engine.view().applied().entry.map(|id| id.vlsn)).0
}

impl Run {
    fn new(rng: &mut StdRng, reached: Arc<Reached>) -> Self {
        let mut model = Model { is_plain: rng.random(), ..Model::default() };
        let mut dead = Vec::new();
        let mut term = 1;
        for _ in 0..ENTRIES {
            let dead_count = if rng.random_ratio(1, 15) { rng.random_range(1..4) } else { 0 };
            let mut detour = model.clone();
            dead.push((0..dead_count).map(|_| detour.grow(term, rng)).collect());
            term += u64::from(dead_count > 0);
            model.grow(term, rng);
        }
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, random_config(rng)).unwrap();
        Self {
            disk,
            engine,
            model,
            dead,
            appended: 0.into(),
            synced: 0.into(),
            is_over: false.into(),
            reached,
        }
    }

    fn append_all(&self, steps: &[AtomicU64]) {
        let mut seen = vec![0; steps.len()];
        for (index, (step, dead)) in self.model.steps.iter().zip(&self.dead).enumerate() {
            for entry in dead {
                self.engine.append(entry).unwrap();
                thread::yield_now();
            }
            let rollback = self.engine.roll_back((index as u64).checked_sub(1).map(Vlsn)).unwrap();
            assert_eq!(rollback.is_none(), dead.is_empty());
            self.reached.rollbacks.fetch_add(rollback.is_some().into(), SeqCst);
            self.engine.append(&step.entry).unwrap();
            self.appended.fetch_add(1, SeqCst);

            if index % ENTRIES_PER_ROUND == 0 {
                for (seen, steps) in seen.iter_mut().zip(steps) {
                    while steps.load(SeqCst) == *seen && !self.is_over.load(SeqCst) {
                        thread::sleep(Duration::from_micros(50));
                    }
                    *seen = steps.load(SeqCst);
                }
            }
        }
    }

    fn syncer(&self) -> Job<'_> {
        Box::new(|_| {
            let appended = self.appended.load(SeqCst);
            self.engine.sync_through(self.engine.end()).unwrap();
            self.synced.store(appended, SeqCst);
            self.engine.write_commit_marker().unwrap();
        })
    }

    fn applier(&self) -> Job<'_> {
        let mut bookmark = Bookmark::default();
        Box::new(move |rng| {
            let wanted = Vlsn(applied_count(&self.engine))..Vlsn(self.appended.load(SeqCst));
            let entries = self.engine.read(wanted, 1 << rng.random_range(0..13), &mut bookmark).unwrap();
            let Some(last) = entries.last() else { return };
            self.engine.commit(last.id.vlsn);
            match self.engine.apply_quickly(&entries) {
                Some(outcome) => {
                    outcome.unwrap();
                    self.reached.quick_applies.fetch_add(1, SeqCst);
                }
                None => _ = self.engine.apply(&entries).unwrap(),
            }
            assert_eq!(self.engine.view().applied().entry, Some(last.id));
        })
    }

    /// Holds no view between its steps, so the applier can often work in place.
    fn reader(&self) -> Job<'_> {
        let mut last_seen = None;
        Box::new(move |rng| {
            let view = self.engine.view();
            assert!(view.applied().entry >= last_seen, "a later view shows less");
            last_seen = view.applied().entry;
            self.model.check(&view, rng);
        })
    }

    /// Keeps a view while the cleaner empties the files that the view needs.
    fn slow_reader(&self) -> Job<'_> {
        let mut held = self.engine.view();
        Box::new(move |rng| {
            self.model.check(&held, rng);
            if applied_count(&self.engine) > Vlsn::after(held.applied().entry.map(|id| id.vlsn)).0 + 40 {
                held = self.engine.view();
            }
        })
    }

    /// Reads past the committed entries too, where a rollback may be under way.
    fn feeder(&self) -> Job<'_> {
        let guard = self.engine.protect_entries(FileHolder::Watch, Vlsn(0), None);
        let mut bookmark = Bookmark::default();
        let mut next = 0;
        Box::new(move |rng| {
            let committed = self.appended.load(SeqCst) as usize;
            let max_bytes = 1 << rng.random_range(0..13);
            let entries =
                self.engine.read(Vlsn(next as u64)..Vlsn(u64::MAX), max_bytes, &mut bookmark).unwrap();
            assert!(next == committed || !entries.is_empty(), "entry {next} is gone");
            for (index, entry) in (next..).zip(entries) {
                let entry = Entry { lsn: None, ..entry };
                if index < committed {
                    assert_eq!(entry, self.model.steps[index].entry);
                    self.reached.fed_entries.fetch_add(1, SeqCst);
                    next = index + 1;
                } else {
                    let is_dead = self.dead.iter().flatten().any(|dead| *dead == entry);
                    assert!(is_dead || entry == self.model.steps[index].entry, "{:?}", entry.id);
                    assert_eq!(entry.id.vlsn, Vlsn(index as u64));
                }
            }
            guard.advance(Vlsn(next as u64));
        })
    }

    /// Rests between checkpoints, since only a leaf that has changed since the last one takes a quick apply.
    fn checkpointer(&self) -> Job<'_> {
        let mut due_at = 0;
        Box::new(move |rng| {
            let applied = applied_count(&self.engine);
            if applied >= due_at && self.engine.checkpoint_step().unwrap() {
                self.reached.checkpoints.fetch_add(1, SeqCst);
                due_at = applied + rng.random_range(0..10);
            }
        })
    }

    fn cleaner(&self) -> Job<'_> {
        Box::new(|rng| {
            let report = self.engine.maintain(Some(Vlsn(u64::MAX))).unwrap();
            assert_eq!(report.trouble, None);
            self.reached.deleted_files.fetch_add(report.deleted.len() as u64, SeqCst);
            if let Some(id) = report.purge {
                self.engine.purge(id).unwrap();
            }
            for _ in 0..rng.random_range(1..20) {
                let summary = self.engine.cleaner_step().unwrap().unwrap_or_default();
                self.reached.cleaned_files.fetch_add(summary.cleaned_files as u64, SeqCst);
            }
        })
    }

    /// Must not take a file that is being written or deleted for a damaged one.
    fn scrubber(&self) -> Job<'_> {
        let mut scrub = self.engine.start_scrub();
        Box::new(move |_| {
            if self.engine.scrub_step(&mut scrub).unwrap() {
                self.reached.scrubs.fetch_add(1, SeqCst);
                scrub = self.engine.start_scrub();
            }
        })
    }

    /// Recovers what a power loss at this moment would leave. The run goes on with the original disk.
    fn power_cutter(&self) -> Job<'_> {
        Box::new(|rng| {
            let synced = self.synced.load(SeqCst) as usize;
            let (recovered, _) =
                open(&self.disk.after_power_loss(rng), self.engine.config().clone()).unwrap();
            let purged = recovered.log_state().purged;
            let expected = self.model.steps[..synced].iter().map(|step| step.entry.clone());
            let mut found = entries(&recovered).into_iter().map(|entry| Entry { lsn: None, ..entry });
            for entry in expected.filter(|entry| Some(entry.id) > purged) {
                assert_eq!(found.next(), Some(entry));
            }
            self.model.check(&recovered.view(), rng);
            check_counts(&recovered);
            self.reached.recoveries.fetch_add(1, SeqCst);
        })
    }

    fn run(&self, rng: &mut StdRng) {
        let jobs = [
            self.syncer(),
            self.applier(),
            self.reader(),
            self.slow_reader(),
            self.feeder(),
            self.checkpointer(),
            self.cleaner(),
            self.scrubber(),
            self.power_cutter(),
        ];
        let steps = jobs.each_ref().map(|_| AtomicU64::new(0));
        thread::scope(|scope| {
            for (mut job, steps) in jobs.into_iter().zip(&steps) {
                let mut rng = StdRng::from_rng(rng);
                // Each run favours other jobs.
                let max_pause_us = 1 << rng.random_range(5..12);
                scope.spawn(move || {
                    let _end = EndRun(self);
                    while !self.is_over.load(SeqCst) {
                        job(&mut rng);
                        steps.fetch_add(1, SeqCst);
                        thread::sleep(Duration::from_micros(rng.random_range(0..max_pause_us)));
                    }
                });
            }
            let _end = EndRun(self);
            self.append_all(&steps);
        });

        apply_through(&self.engine, ENTRIES as u64 - 1).unwrap();
        settle(&self.engine);
        assert!(self.model.is_log_of(&self.engine));
        self.model.check(&self.engine.view(), rng);
        check_counts(&self.engine);
        self.engine.verify_tree().unwrap();
    }
}

/// `MATCHPOINT_SEEDS=A..B` runs other seeds than the usual ones.
#[test]
fn threads_that_append_sync_apply_read_checkpoint_and_clean_at_once_match_the_model() {
    let reached = Arc::<Reached>::default();
    for seed in chosen_seeds().unwrap_or(0..12) {
        let (done, outcome) = mpsc::channel();
        let reached = reached.clone();
        thread::spawn(move || {
            let mut rng = StdRng::seed_from_u64(seed);
            Run::new(&mut rng, reached).run(&mut rng);
            done.send(()).unwrap();
        });
        assert_eq!(
            outcome.recv_timeout(DEADLOCK),
            Ok(()),
            "replay with MATCHPOINT_SEEDS={seed}..{}",
            seed + 1
        );
    }
    println!("{reached:?}");
    let Reached { rollbacks, quick_applies, fed_entries, checkpoints, .. } = &*reached;
    let Reached { cleaned_files, deleted_files, scrubs, recoveries, .. } = &*reached;
    let counts = [
        rollbacks,
        quick_applies,
        fed_entries,
        checkpoints,
        cleaned_files,
        deleted_files,
        scrubs,
        recoveries,
    ];
    assert!(chosen_seeds().is_some() || counts.iter().all(|count| count.load(SeqCst) > 0), "{reached:?}");
}
