//! The world's faults do what they say.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use matchpoint_engine::disk::{Access, Disk};
use matchpoint_replication::blocking;
use matchpoint_vlsn::Vlsn;

use super::*;
use crate::world::{Crash, Part, Piece, PieceKind};

#[test]
fn a_slow_disk_charges_a_job_for_each_of_its_fsyncs() {
    assert_passes(run(scenario_settings(1, 0), |world| {
        world.working_master()?;
        world.set_fsync_delay(0, millis(200));
        for fsyncs in [0, 1, 3] {
            let (disk, is_done) = (world.disk(0).clone(), Arc::new(AtomicBool::new(false)));
            let (started, done) = (clock::elapsed(), is_done.clone());
            world.spawn_on(0, move |member| async move {
                let sync = move |count| match count {
                    0 => disk.sync_directory("").unwrap(),
                    _ => disk.open("identity", Access::Write).unwrap().sync().unwrap(),
                };
                blocking(member.host(), move || (0..fsyncs).for_each(sync)).await;
                done.store(true, Ordering::Relaxed);
            });
            world.wait_until("the job ends", |_| is_done.load(Ordering::Relaxed))?;
            expect("it waited for each", (clock::elapsed() - started).as_millis() / 200 == fsyncs)?;
        }
        Ok(())
    }));
}

#[test]
fn a_write_on_a_slow_disk_waits_for_its_fsync() {
    assert_passes(run(scenario_settings(1, 0), |world| {
        world.working_master()?;
        world.clients.stop();
        world.wait(millis(500))?;
        world.set_fsync_delay(0, millis(400));
        let started = clock::elapsed();
        world.clients.write_through(0);
        world.wait_for_writes(0, 1)?;
        expect("it took that long", clock::elapsed() - started >= millis(400))
    }));
}

#[test]
fn damage_changes_only_the_chosen_piece_and_counts_until_that_is_sound_again() {
    assert_passes(run(scenario_settings(1, 0), |world| {
        world.working_master()?;
        world.crash(0, Crash::Kill);
        let (pieces, sound) = (world.pieces(0), world.disk(0).after_kill());
        let is_changed = |world: &World, piece: &Piece| piece.read(world.disk(0)) != piece.read(&sound);
        let entry = world.entry_piece(0, Vlsn(2)).unwrap();
        let marker = pieces.iter().rfind(|piece| piece.kind == PieceKind::Marker).unwrap();
        world.damage_entry(0, Vlsn(2));
        world.damage(0, marker, Part::Whole);
        let changed: Vec<_> = pieces.iter().filter(|piece| is_changed(world, piece)).collect();
        expect("those two differ", changed == [&entry, marker])?;
        expect("the pieces behind the damage are still listed", world.pieces(0) == pieces)?;
        expect("the node counts as damaged", world.is_damaged(0))?;

        for piece in changed {
            world.disk(0).tamper(&piece.path, |bytes| *bytes = sound.contents(&piece.path));
        }
        world.start(0);
        world.wait_until("it counts as sound", |world| !world.is_damaged(0))
    }));
}
