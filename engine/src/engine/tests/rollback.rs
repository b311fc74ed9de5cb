//! Rollbacks, and what recovery makes of them.

use matchpoint_vlsn::Lsn;

use super::*;
use crate::entries::marker::Marker;

/// Entries 0 to 4 of term 1, of which 0 and 1 are applied.
fn diverged() -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    append_durably(&engine, (0..5).map(|vlsn| put(1, vlsn, "key", &format!("old {vlsn}"))));
    apply_through(&engine, 1).unwrap();
    (disk, engine)
}

#[test]
fn rollback_without_end_is_completed_by_recovery() {
    let (disk, engine) = diverged();
    let rollback = engine.roll_back(Some(Vlsn(2))).unwrap().unwrap();
    let disk = disk.after_kill();
    disk.tamper(FIRST_FILE, |bytes| bytes.truncate(rollback.end.offset() as usize));

    let (engine, recovery) = open(&disk, tiny()).unwrap();
    assert_eq!(recovery.finished_rollback.unwrap().start, rollback.start);
    append_durably(&engine, [put(2, 3, "key", "new")]);
    let (engine, recovery) = open(&disk.after_kill(), tiny()).unwrap();
    assert_eq!((ids(&engine), recovery.finished_rollback), (vec![(1, 0), (1, 1), (1, 2), (2, 3)], None));
}

#[test]
fn nested_periods_that_span_checkpoints_stay_dead_and_are_not_redone() {
    let (disk, engine) = diverged();
    engine.checkpoint().unwrap();
    engine.roll_back(Some(Vlsn(3))).unwrap();
    append_durably(&engine, [put(2, 4, "key", "middle")]);
    engine.checkpoint().unwrap();
    engine.roll_back(Some(Vlsn(2))).unwrap();
    append_durably(&engine, [put(3, 3, "other", "new")]);
    engine.checkpoint().unwrap();

    let (engine, recovery) = open(&disk.after_kill(), tiny()).unwrap();
    assert_eq!(recovery, Recovery::default());
    assert_eq!(ids(&engine), [(1, 0), (1, 1), (1, 2), (3, 3)]);
    apply_through(&engine, 3).unwrap();
    assert_eq!(get(&engine, "key").unwrap().as_deref(), Some("old 2"));
}

#[test]
fn a_bookmark_on_a_dead_entry_does_not_mislead_the_next_read() {
    let (disk, _) = diverged();
    let (engine, _) = open(&disk.after_kill(), Config { cache_bytes: 0, ..tiny() }).unwrap();
    let mut bookmark = Bookmark::default();
    engine.read(Vlsn(2)..Vlsn(5), usize::MAX, &mut bookmark).unwrap();
    engine.roll_back(Some(Vlsn(1))).unwrap();
    append_durably(&engine, (2..6).map(|vlsn| put(2, vlsn, "key", "new")));
    let read = engine.read(Vlsn(4)..Vlsn(5), usize::MAX, &mut bookmark).unwrap();
    assert_eq!(read.iter().map(|entry| entry.id).collect::<Vec<_>>(), [EntryId::new(2, 4)]);
}

#[test]
fn rolling_back_an_applied_entry_stops_the_engine_and_logs_nothing() {
    let (disk, engine) = diverged();
    let fault = engine.roll_back(Some(Vlsn(0))).unwrap_err();
    assert!(
        fault.to_string().contains("goes back to VLSN 0 at LSN 1/28, but VLSN 1 is committed"),
        "{fault}"
    );
    assert_eq!(engine.fault(), Some(fault));
    assert_eq!(ids(&open(&disk.after_kill(), tiny()).unwrap().0).len(), 5);
}

#[test]
fn recovery_refuses_a_log_that_breaks_a_rollback_rule() {
    let start = |after| Marker::RollbackStart { matchpoint: Some(Vlsn(2)), after }.draft();
    for rule in ["where no unfinished rollback starts", "lies between the rollback start", "undid"] {
        let (disk, engine) = diverged();
        let lsns: Vec<Lsn> = entries(&engine).iter().map(|entry| entry.lsn.unwrap()).collect();
        let drafts = match rule {
            "undid" => {
                engine.roll_back(Some(Vlsn(2))).unwrap();
                vec![start(lsns[3])]
            }
            "lies between the rollback start" => vec![start(lsns[2]), put(2, 3, "key", "").draft()],
            _ => vec![Marker::RollbackEnd { start: lsns[2] }.draft()],
        };
        drafts.into_iter().for_each(|draft| _ = engine.log.append(draft).unwrap());
        engine.sync_through(engine.end()).unwrap();
        let fault = open(&disk.after_kill(), tiny()).map(drop).unwrap_err().to_string();
        assert!(
            fault.starts_with("integrity error") && fault.contains(rule) && fault.contains("LSN 1/"),
            "{fault}"
        );
    }
}
