//! A member that starts from an old copy of its directory helps to elect a master that lacks committed entries.
//!
//! The checks know one history, and these stories have two. So each is played twice with one seed, the same up to
//! a crash of all nodes. In the first play n1 and n2 go on. In the second n2, whose directory is now the old copy,
//! goes on with n3. Then n1 returns from the first play.

use std::sync::{Arc, OnceLock};

use matchpoint_engine::disk::{Disk, MemoryDisk};
use matchpoint_engine::planted::Bug;
use matchpoint_engine::{Config, DatabaseId, Mark, Salvage, View};
use matchpoint_replication::AlarmKind;
use matchpoint_vlsn::{EntryId, NodeId, Vlsn};

use super::{assert_passes, expect, run_planted, scenario_settings};
use crate::checks::Checked;
use crate::run::Report;
use crate::settings::{Settings, Workload, millis};
use crate::world::{Crash, World};

const HOLDER: usize = 0;
const OLD_COPY: usize = 1;
const ABSENT: usize = 2;

#[derive(Clone, Copy, Default)]
struct Story {
    /// Otherwise the holder's last term is also the new master's.
    has_later_term: bool,
    /// Whether the new master purges all that the holder has, and so would restore it.
    is_purged: bool,
    /// Whether the holder is running when it first reaches the new master.
    starts_cut_off: bool,
}

/// n1 as the first play left it.
struct Holder {
    disk: MemoryDisk,
    id: NodeId,
    last: EntryId,
    revision: u64,
    pairs: Vec<(Vec<u8>, Vec<u8>)>,
}

fn pairs(view: &View) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut scan = view.scan(DatabaseId::DEFAULT, &[], None, u64::MAX).unwrap();
    let next = || {
        scan.next_key().unwrap().map(|(key, version)| (key.to_vec(), view.value(&version).unwrap().to_vec()))
    };
    std::iter::from_fn(next).collect()
}

impl World {
    fn restart_only(&mut self, nodes: [usize; 2]) -> Checked<(usize, u64)> {
        self.nodes().for_each(|node| self.crash(node, Crash::Kill));
        nodes.into_iter().for_each(|node| self.start(node));
        self.working_master()
    }

    fn has_lost_commits(&self, node: usize) -> bool {
        let alarms = self.member(node).map(|member| member.raised_alarms()).unwrap_or_default();
        alarms.iter().any(|alarm| alarm.kind == AlarmKind::LostCommits)
    }

    fn first_play(&mut self) -> Checked<Holder> {
        self.working_master()?;
        self.restart_only([HOLDER, OLD_COPY])?;
        self.wait_for_writes(HOLDER, 20)?;
        self.clients.stop();
        self.wait(millis(1000))?;
        let member = self.member(HOLDER).unwrap();
        let view = member.engine().view();
        Ok(Holder {
            disk: self.disk(HOLDER).after_kill(),
            id: member.id(),
            last: member.engine().log_state().last.unwrap(),
            revision: view.applied().revision,
            pairs: pairs(&view),
        })
    }

    fn second_play(&mut self, holder: &Holder, story: Story) -> Checked {
        self.working_master()?;
        let (mut master, mut term) = self.restart_only([OLD_COPY, ABSENT])?;
        expect("the term has two masters", term == holder.last.term.0)?;
        if story.has_later_term {
            (master, term) = self.restart_only([OLD_COPY, ABSENT])?;
        }
        self.wait_until("the VLSNs are reused", |world| {
            let log = world.member(master).unwrap().engine().log_state();
            let passed = if story.is_purged { log.purged } else { log.committed };
            passed.is_some_and(|id| id.vlsn > Vlsn(holder.last.vlsn.0 + 1))
        })?;

        self.put_back(HOLDER, &holder.disk, holder.id);
        self.set_forked(HOLDER, true);
        if story.starts_cut_off {
            self.cut(&[HOLDER], &[OLD_COPY, ABSENT]);
        }
        self.start(HOLDER);
        self.wait_until("it runs", |world| world.member(HOLDER).is_some())?;
        self.heal();
        let all_are_alarmed = |world: &Self| world.nodes().all(|node| world.has_lost_commits(node));
        self.wait_until("every member raises the alarm", all_are_alarmed)?;
        self.wait_for_writes(master, 10)?;
        expect("the master stays", self.master() == Some((master, term)))?;

        // Each side remembers without the other.
        self.restart_only([OLD_COPY, ABSENT])?;
        expect("the alarm lasts", self.has_lost_commits(OLD_COPY) && self.has_lost_commits(ABSENT))?;
        self.cut(&[HOLDER], &[OLD_COPY, ABSENT]);
        self.start(HOLDER);
        self.wait_until("the holder says so again", all_are_alarmed)?;
        self.heal();
        self.wait(millis(1500))?;
        let kept = self.member(HOLDER).unwrap().engine().log_state().last == Some(holder.last);
        expect("it has kept its entries", kept && self.count(HOLDER, Mark::OnlyCopyKept) == 2)?;

        self.crash(HOLDER, Crash::Kill);
        let disks = [OLD_COPY, HOLDER].map(|node| Arc::new(self.disk(node).after_kill()) as Arc<dyn Disk>);
        let salvage = Salvage::survey(&disks, drop).unwrap();
        let [backup, scratch] = [(); 2].map(|()| Arc::new(MemoryDisk::default()));
        let view = salvage.merge(backup, scratch, 1, false, drop).unwrap().view();
        expect(
            "salvage gets them out",
            view.applied().revision == holder.revision && pairs(&view) == holder.pairs,
        )?;

        self.wipe(HOLDER);
        self.set_forked(HOLDER, false);
        self.start(HOLDER);
        let is_over =
            |world: &Self| world.is_whole() && !world.nodes().any(|node| world.has_lost_commits(node));
        self.wait_until("the alarm ends once the holder is replaced", is_over)
    }
}

fn play(bug: Option<Bug>, story: Story) -> Report {
    play_seed(1, bug, story)
}

fn play_seed(seed: u64, bug: Option<Bug>, story: Story) -> Report {
    let plain = scenario_settings(3, seed);
    let max_reserved_bytes = if story.is_purged { 0 } else { u64::MAX };
    let engine =
        Config { file_bytes: 4 << 10, checkpoint_step_bytes: 4 << 10, max_reserved_bytes, ..plain.engine };
    // Until it meets a master, the holder serves its own history to a reader who accepts a stale copy.
    let workload =
        Workload { keys: 16, max_value_bytes: 500, read_share: 0.0, watchers: 0, ..plain.workload };
    let settings = Settings { engine, workload, history_retention: millis(500), ..plain };

    let holder = OnceLock::new();
    let first = run_planted(bug, settings.clone(), |world| {
        _ = holder.set(world.first_play()?);
        // The group need not recover in this play.
        expect("the play goes on", false)
    });
    let holder = holder.get().unwrap_or_else(|| panic!("{}", first.violation.unwrap()));
    run_planted(bug, settings, |world| world.second_play(holder, story))
}

#[test]
fn the_holder_keeps_entries_whose_vlsns_a_later_term_has_reused() {
    for starts_cut_off in [false, true] {
        assert_passes(play(None, Story { has_later_term: true, is_purged: false, starts_cut_off }));
    }
}

#[test]
fn the_holder_is_not_restored_by_a_master_of_the_same_term() {
    assert_passes(play(None, Story { has_later_term: false, is_purged: true, starts_cut_off: true }));
}

#[test]
fn a_holder_that_follows_any_master_or_knows_no_stamps_is_caught() {
    for bug in [Bug::FollowAnyMaster, Bug::LeaveTermsUnstamped] {
        let story = Story { has_later_term: false, is_purged: true, starts_cut_off: false };
        // openraft itself asserts that a node follows only one master in a term, and that may come first.
        let signs = ["every member raises the alarm", "must be >= current accepted.committed_vote"];
        let shows_a_sign = |seed: &u64| {
            let violation = play_seed(*seed, Some(bug), story).violation;
            violation.is_some_and(|violation| signs.iter().any(|sign| violation.to_string().contains(sign)))
        };
        // Stamps are needed only if the term starts at the same VLSN in both plays, which depends on the seed.
        let seed = (1..10).find(shows_a_sign).unwrap_or_else(|| panic!("{bug:?} is not caught"));
        assert_passes(play_seed(seed, None, story));
    }
}
