use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{DatabaseId, Meta};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::runtime::os_host::OsHost;
use crate::testing::fixtures::{GROUP, charter, formed};

/// One of three, which has put a key at each of the revisions 2 to 4 and knows the first to be committed.
fn survivor() -> MemoryDisk {
    let disk = MemoryDisk::default();
    let (mut directory, _) = DataDirectory::lock(Arc::new(disk.clone())).unwrap();
    directory.save(&formed(1)).unwrap();
    let (engine, _) = Engine::open(directory.disk().clone(), Default::default(), 1).unwrap();
    engine.append(&Entry::new(EntryId::new(0, 0), EntryKind::Membership, charter().membership)).unwrap();
    for number in 1..=3 {
        let (mut batch, revision) = (BatchBuilder::new(number, 0), number + 1);
        let meta = Meta { revision, create_revision: revision, writes: 1, ..Meta::default() };
        batch.push(Record::Put { database: DatabaseId::DEFAULT, key: &[number as u8], value: b"kept", meta });
        engine.append(&Entry::new(EntryId::new(5, number), EntryKind::Batch, batch.finish())).unwrap();
    }
    engine.commit(Vlsn(1));
    engine.write_commit_marker().unwrap();
    engine.sync_through(engine.end()).unwrap();
    disk.after_kill()
}

fn open(disk: &MemoryDisk) -> Result<Survivor, RecoveryError> {
    Survivor::open(Arc::new(disk.clone()), 1, "dir".into())
}

#[test]
fn a_recovery_that_is_cut_short_anywhere_has_not_begun_or_is_finished_by_the_next_start() {
    let (mut untouched, mut finished_later) = (0, 0);
    for seed in 0..300 {
        let disk = survivor();
        let examined = open(&disk).unwrap();
        assert_eq!((examined.revision, examined.unconfirmed), (2, 2));
        disk.fail_after(seed % 30);
        let is_done = examined.recover(&OsHost, 1000).is_ok();
        let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
        let found = Identity::peek(&disk).unwrap();
        if found == formed(1) {
            assert!(!is_done && open(&disk).unwrap().last == EntryId::new(5, 3), "seed {seed}");
            untouched += 1;
            continue;
        }
        finished_later += usize::from(found.recovering.is_some());
        assert!(matches!(open(&disk), Err(RecoveryError::Alone(_))), "seed {seed}");

        let (engine, _) = Engine::open(Arc::new(disk.clone()), Default::default(), 1).unwrap();
        read_unapplied(&engine, |entries| engine.apply(entries).map(drop)).unwrap();
        let (view, identity) = (engine.view(), Identity::peek(&disk).unwrap());
        let applied = view.applied();
        assert_eq!(
            (applied.entry, applied.revision, applied.horizon),
            (Some(EntryId::new(6, 5)), 1004, 1004)
        );
        let mut keys = view.scan(DatabaseId::DEFAULT, &[], None, 1004).unwrap();
        assert_eq!(std::iter::from_fn(|| keys.next_key().unwrap().map(drop)).count(), 3);
        assert_eq!((identity.recovering, identity.charter.unwrap().superseded), (None, vec![GROUP]));
    }
    assert!(untouched > 0 && finished_later > 0, "{untouched} {finished_later}");
}

#[test]
fn a_node_that_never_caught_up_or_has_shed_its_log_is_half_filled() {
    let why = |identity: Identity| {
        let disk = survivor();
        DataDirectory::lock(Arc::new(disk.clone())).unwrap().0.save(&identity).unwrap();
        open(&disk).unwrap().half_filled().unwrap_or("whole")
    };
    let admitted_at = |vlsn| Some(CommittedMembership { vlsn: Vlsn(vlsn), membership: charter().membership });
    assert_eq!(why(Identity { roll: admitted_at(3), shed: Some(EntryId::new(5, 3)), ..formed(1) }), "whole");
    assert!(why(Identity { shed: Some(EntryId::new(5, 4)), ..formed(1) }).contains("deleted its log"));
    assert!(why(Identity { roll: admitted_at(4), ..formed(1) }).contains("joining"));
    assert!(why(Identity { node: NodeId(99), ..formed(1) }).contains("joining"));
}
