//! The data directory and the identity file, through crashes.

use matchpoint_vlsn::{GroupId, NodeId, Term, Vlsn};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::datadir::directory::{DataDirectory, DirectoryError};
use crate::datadir::identity::{Charter, CommittedMembership, Identity, Seed, Vote};
use crate::disk::{Disk, OsDisk};

fn identity(term: u64) -> Identity {
    Identity {
        charter: Some(Charter {
            group: GroupId(9),
            membership: "members".into(),
            seed: Some(Seed { revision: 5, checksum: 6 }),
            superseded: Vec::new(),
        }),
        shed: Some(EntryId::new(3, 4)),
        vote: Some(Vote { term: Term(term), candidate: NodeId(8), elected: true }),
        ..Identity::new(NodeId(7), "n1".into())
    }
}

fn lock(disk: &MemoryDisk) -> Result<(DataDirectory, Option<Identity>), DirectoryError> {
    DataDirectory::lock(Arc::new(disk.clone()))
}

fn used() -> MemoryDisk {
    let disk = MemoryDisk::default();
    lock(&disk).unwrap().0.save(&identity(1)).unwrap();
    open_without_tallies(&disk, tiny()).unwrap();
    disk
}

#[test]
fn a_crash_while_saving_a_vote_leaves_the_old_or_the_new() {
    for seed in 0..200 {
        let disk = used();
        let (mut directory, _) = lock(&disk).unwrap();
        disk.fail_after(seed % 8);
        let saved = directory.save(&identity(2)).is_ok();
        let found = lock(&disk.after_power_loss(&mut StdRng::seed_from_u64(seed))).unwrap().1.unwrap();
        assert!(found == identity(2) || (!saved && found == identity(1)), "seed {seed}");
    }
}

#[test]
fn a_directory_that_lost_its_log_or_identity_is_refused() {
    for (file, lost) in [("identity", "identity file"), ("log/manifest", "log")] {
        let disk = used();
        disk.remove(file).unwrap();
        assert!(matches!(lock(&disk), Err(DirectoryError::Incomplete { part, .. }) if part == lost));
    }
}

#[test]
fn a_crash_while_setting_files_aside_loses_none_and_never_leaves_half_a_node() {
    for seed in 0..200 {
        let (disk, rng) = (used(), &mut StdRng::seed_from_u64(seed));
        let log = disk.contents(FIRST_FILE);
        disk.fail_after(seed % 10);
        _ = DataDirectory::claim(Arc::new(disk.clone())).unwrap().set_aside();
        let disk = disk.after_power_loss(rng);
        match lock(&disk).map(|(_, found)| found) {
            Ok(Some(found)) => assert_eq!((found, disk.contents(FIRST_FILE)), (identity(1), log.clone())),
            Ok(None) | Err(DirectoryError::Incomplete { .. }) => {}
            Err(error) => panic!("seed {seed}: {error}"),
        }
        DataDirectory::claim(Arc::new(disk.clone())).unwrap().set_aside().unwrap();
        assert_eq!((lock(&disk).unwrap().1, disk.contents(&format!("damaged/{FIRST_FILE}"))), (None, log));
    }
}

fn with_roll(identity: Identity) -> Identity {
    Identity { roll: Some(CommittedMembership { vlsn: Vlsn(300), membership: "others".into() }), ..identity }
}

#[test]
fn an_identity_has_the_newer_format_only_if_it_needs_it() {
    let charter =
        identity(1).charter.map(|charter| Charter { superseded: vec![GroupId(2), GroupId(1)], ..charter });
    for (saved, version) in [
        (identity(1), 4),
        (with_roll(identity(1)), 5),
        (Identity { superseded_by: Some(GroupId(3)), ..identity(1) }, 5),
        (Identity { recovering: Some(1 << 40), ..identity(1) }, 5),
        (Identity { charter, ..identity(1) }, 5),
    ] {
        let disk = used();
        lock(&disk).unwrap().0.save(&saved).unwrap();
        assert_eq!(lock(&disk).unwrap().1, Some(saved));
        assert_eq!(
            ["identity", "log/manifest", FIRST_FILE].map(|file| disk.contents(file)[8]),
            [version, 4, 4]
        );
    }
}

#[test]
fn a_crash_while_handing_down_never_leaves_a_directory_without_an_identity() {
    let successor = with_roll(Identity::new(NodeId(8), "n1".into()));
    for seed in 0..200 {
        let disk = used();
        disk.fail_after(seed % 20);
        let is_done = DataDirectory::claim(Arc::new(disk.clone()))
            .unwrap()
            .set_aside_with_successor(&identity(1), &successor)
            .is_ok();
        let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
        let found = Identity::peek(&disk).unwrap();
        if found == successor {
            assert!(disk.size(FIRST_FILE).is_err() && disk.size("damaged/identity").is_ok(), "seed {seed}");
        } else {
            assert!(found == identity(1) && !is_done, "seed {seed}");
        }
    }
}

#[test]
fn a_crash_while_shedding_never_leaves_an_identity_that_has_forgotten_its_log() {
    let successor = Identity { shed: Some(EntryId::new(1, 5)), is_shedding: true, ..identity(2) };
    for seed in 0..200 {
        let disk = used();
        disk.fail_after(seed % 20);
        _ = DataDirectory::claim(Arc::new(disk.clone()))
            .unwrap()
            .set_aside_with_successor(&identity(1), &successor);
        let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
        assert!(Identity::peek(&disk).unwrap() == successor || disk.size(FIRST_FILE).is_ok(), "seed {seed}");
    }
}

#[test]
fn a_real_directory_is_created_and_locked_against_a_second_user() {
    let parent = tempfile::tempdir().unwrap();
    let lock = || DataDirectory::lock(Arc::new(OsDisk::new(parent.path().join("a/b"))));
    let first = lock().unwrap();
    assert!(matches!(lock(), Err(DirectoryError::Locked(_))));
    drop(first);
    assert!(lock().is_ok());
}
