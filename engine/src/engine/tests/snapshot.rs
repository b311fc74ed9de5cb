//! Backups and network restores, with crashes and damage on the way.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::model::Model;
use super::*;
use crate::inspect::inspection::Inspection;
use crate::log::protector::FileHolder;
use crate::snapshot::{Incoming, Listing, Snapshot, TransferError};

/// A cleaned log with rollbacks, whose last entries are not applied.
fn source(rng: &mut StdRng) -> (MemoryDisk, Engine, Model) {
    let (disk, mut model) = (MemoryDisk::default(), Model::default());
    let (engine, _) = open(&disk, tiny()).unwrap();
    for term in 1..8 {
        let applied = model.steps.len() as u64 + 5;
        append_durably(&engine, (0..12).map(|_| model.grow(term, rng)));
        model.steps.truncate(rng.random_range(applied as usize + 1..=model.steps.len()));
        engine.roll_back(Some(Vlsn(model.steps.len() as u64 - 1))).unwrap();
        apply_through(&engine, applied).unwrap();
        settle(&engine);
    }
    (disk, engine, model)
}

fn snapshot(engine: &Engine) -> Snapshot {
    engine.snapshot(FileHolder::Backup, Box::new(|| {})).unwrap().unwrap()
}

fn listing(snapshot: &Snapshot) -> Listing {
    Listing::decode(&snapshot.listing().encode()).unwrap()
}

/// Returns how many bytes it sent.
fn copy(snapshot: &Snapshot, mut incoming: Incoming) -> Result<usize, TransferError> {
    let mut sent_bytes = 0;
    for &file in snapshot.listing().files.keys() {
        let mut outgoing = snapshot.send(file, incoming.prefix_of(file)?)?;
        while let Some(piece) = outgoing.next_piece()? {
            sent_bytes += piece.bytes.len();
            incoming.take(&piece)?;
        }
    }
    incoming.finish().map(|()| sent_bytes)
}

fn restore(snapshot: &Snapshot, replica: &Engine) -> Result<usize, TransferError> {
    copy(snapshot, replica.receive(listing(snapshot))?.ok().unwrap())
}

fn replica_with(entries: impl IntoIterator<Item = Entry>) -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = Engine::open(Arc::new(disk.clone()), tiny(), 99).unwrap();
    append_durably(&engine, entries);
    (disk, engine)
}

#[test]
fn a_crash_anywhere_in_a_restore_leaves_the_old_log_or_the_new_which_goes_on_from_its_last_entry() {
    for seed in 0..60 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (_, master, mut model) = source(rng);
        let snapshot = snapshot(&master);
        let last = snapshot.listing().entry;
        let (mut disk, _) = replica_with([model.steps[0].entry.clone()]);
        let replica = loop {
            disk = if rng.random() { disk.after_kill() } else { disk.after_power_loss(rng) };
            disk.fail_after(1 << rng.random_range(0..11) | rng.random_range(0..8));
            match open(&disk, tiny()) {
                Ok((replica, _)) if replica.log_state().last == Some(last) => break replica,
                Ok((replica, _)) => {
                    assert_eq!(ids(&replica), [(1, 0)]);
                    assert!(restore(&snapshot, &replica).is_ok() || disk.has_failed());
                }
                Err(fault) => assert!(disk.has_failed(), "seed {seed}: {fault}"),
            }
        };
        disk.disarm();
        model.steps.truncate(last.vlsn.0 as usize + 1);
        assert!(model.is_log_of(&replica) && replica.log_state().committed == Some(last));
        append_durably(&replica, [model.clone().grow(9, rng)]);
        replica.roll_back(Some(last.vlsn)).unwrap();
        append_durably(&replica, (0..20).map(|_| model.grow(10, rng)));
        apply_through(&replica, last.vlsn.0 + 20).unwrap();
        settle(&replica);
        replica.close().unwrap();
        let (replica, _) = open(&disk.after_kill(), tiny()).unwrap();
        assert!(model.is_log_of(&replica));
        model.check(&replica.view(), rng);
        replica.verify_tree().unwrap();
    }
}

#[test]
fn a_log_that_has_reached_the_snapshot_meanwhile_is_not_replaced() {
    let (_, master, model) = source(&mut StdRng::seed_from_u64(1));
    let (disk, replica) = replica_with([]);
    restore(&snapshot(&master), &replica).unwrap();
    append_durably(&replica, model.steps.iter().map(|step| step.entry.clone()));
    let (replica, recovery) = open(&disk.after_kill(), tiny()).unwrap();
    assert!(!recovery.restored && model.is_log_of(&replica) && replica.log_state().purged.is_none());
}

#[test]
fn a_later_snapshot_sends_only_what_is_new_and_another_nodes_files_are_not_mistaken_for_it() {
    let (_, master) = replica_with([]);
    (0..100).for_each(|key| write(&master, [key], &[1; 300]));
    let (_, replica) = replica_with([]);
    let whole = restore(&snapshot(&master), &replica).unwrap();
    write(&master, [0], b"new");
    assert!(restore(&snapshot(&master), &replica).unwrap() * 10 < whole);

    let (_, other) = replica_with([]);
    (0..100).for_each(|key| write(&other, [key], &[2; 300]));
    assert!(restore(&snapshot(&other), &replica).unwrap() * 10 > whole * 9);
}

#[test]
fn a_file_with_the_same_frames_under_another_header_is_sent_again() {
    let (disk, master) = replica_with([]);
    (0..100).for_each(|key| write(&master, [key], &[1; 300]));
    let (snapshot, file) = (snapshot(&master), matchpoint_vlsn::FileNumber(2));
    let (replica_disk, replica) = replica_with([]);
    restore(&snapshot, &replica).unwrap();
    replica_disk.tamper("incoming/0000000002.log", |bytes| {
        bytes[20] ^= 1;
        let checksum = crc32fast::hash(&bytes[..24]);
        bytes[24..28].copy_from_slice(&checksum.to_le_bytes());
    });
    assert_eq!(restore(&snapshot, &replica).unwrap() as u64, snapshot.listing().files[&file]);
    assert_eq!(replica_disk.contents("incoming/0000000002.log"), disk.contents("log/0000000002.log"));
}

#[test]
fn damage_is_not_sent_and_bytes_changed_on_the_way_are_not_kept() {
    let (disk, master) = replica_with([]);
    (0..100).for_each(|key| write(&master, [key], &[1; 300]));
    let (snapshot, file) = (snapshot(&master), matchpoint_vlsn::FileNumber(1));
    let mut incoming = Incoming::for_backup(Arc::new(MemoryDisk::default()), listing(&snapshot)).unwrap();
    let mut outgoing = snapshot.send(file, Default::default()).unwrap();
    let taken = std::iter::from_fn(|| outgoing.next_piece().unwrap()).try_for_each(|piece| {
        incoming.take(&crate::snapshot::Piece {
            bytes: piece.bytes.iter().map(|byte| byte | 1).collect(),
            ..piece
        })
    });
    assert!(matches!(taken, Err(TransferError::Mismatch(_))) && incoming.prefix_of(file).unwrap().bytes == 0);

    disk.tamper(FIRST_FILE, |bytes| bytes[2000] ^= 1);
    assert!(matches!(copy(&snapshot, incoming), Err(TransferError::Fault(Fault::Damage { .. }))));
}

#[test]
fn a_file_on_its_way_out_outlives_its_snapshot() {
    let (disk, master) = replica_with([]);
    (0..100).for_each(|_| write(&master, [0], &[1; 300]));
    let mut outgoing = snapshot(&master).send(matchpoint_vlsn::FileNumber(1), Default::default()).unwrap();
    compact(&master);
    settle(&master);
    let pieces = std::iter::from_fn(|| outgoing.next_piece().unwrap());
    assert_eq!(pieces.flat_map(|piece| piece.bytes).collect::<Vec<_>>(), disk.contents(FIRST_FILE));
    drop(outgoing);
    settle(&master);
    assert!(crate::disk::Disk::size(&disk, FIRST_FILE).is_err());
}

#[test]
fn stores_that_differ_only_in_a_lease_give_different_seeds() {
    let (_, engine) = replica_with([]);
    let seeds = [9000, 9001].map(|deadline_ms| {
        commit(&engine, |_| {
            vec![Record::Lease(crate::format::batch::Lease { id: 1, ttl_s: 9, deadline_ms })]
        });
        Engine::create_from_backup(Arc::new(MemoryDisk::default()), 5, &engine.view(), drop).unwrap().0
    });
    assert!(seeds[0].revision == seeds[1].revision && seeds[0] != seeds[1]);
}

#[test]
fn a_backup_verifies_and_seeds_a_log_with_just_its_revision() {
    let rng = &mut StdRng::seed_from_u64(2);
    let (_, master, _) = source(rng);
    let (snapshot, backup) = (snapshot(&master), MemoryDisk::default());
    copy(&snapshot, Incoming::for_backup(Arc::new(backup.clone()), listing(&snapshot)).unwrap()).unwrap();
    let inspect = || Inspection::open(Arc::new(backup.clone())).unwrap().unwrap();
    assert_eq!(inspect().verify(drop).faults, []);

    let disk = MemoryDisk::default();
    let (seed, keys) =
        Engine::create_from_backup(Arc::new(disk.clone()), 5, &inspect().view(), drop).unwrap();
    let (seeded, _) = open(&disk.after_power_loss(rng), tiny()).unwrap();
    let digest = |engine: &Engine| engine.view().digest((seed.revision, 0), b"", usize::MAX).unwrap();
    assert!(keys > 0 && seed.revision == master.view().applied().revision);
    assert_eq!((digest(&seeded), seeded.log_state().purged), (digest(&master), Some(EntryId::new(0, 0))));
    seeded.verify_tree().unwrap();

    let first = format!("log/{}", crate::log::file_name(*snapshot.listing().files.keys().next().unwrap()));
    backup.tamper(&first, |bytes| bytes[100] ^= 1);
    assert!(
        matches!(&inspect().verify(drop).faults[..], [Fault::Damage { path, .. }] if path.ends_with(&first))
    );
}
