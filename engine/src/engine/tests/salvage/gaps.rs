//! What an unreadable stretch of a log may hide: a rollback, or the last entries.

use std::ops::Range;

use super::*;
use crate::CommittedMembership;

const COMMIT_MARKER_BYTES: usize = HEADER_BYTES + 8;

fn start(disk: &MemoryDisk) -> Engine {
    open(disk, Config { ballast_bytes: 0, ..Config::default() }).unwrap().0
}

fn size(disk: &MemoryDisk) -> usize {
    disk.contents(FIRST_FILE).len()
}

/// Each entry puts a key that starts with its term. One commit marker follows them.
fn log(engine: &Engine, term: u64, vlsns: Range<u64>, committed: u64) {
    for vlsn in vlsns {
        engine.append(&put(term, vlsn, &format!("{term}/{vlsn:02}"), "value")).unwrap();
    }
    engine.commit(Vlsn(committed));
    append_durably(engine, []);
}

fn killed_with_zeros(disk: &MemoryDisk, zeros: Range<usize>) -> MemoryDisk {
    let killed = disk.after_kill();
    killed.tamper(FIRST_FILE, |bytes| bytes[zeros].fill(0));
    killed
}

/// A master of term 1 with the entries up to 20, which knows those up to 9 to be committed.
fn deposed() -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let engine = start(&disk);
    log(&engine, 1, 0..21, 9);
    (disk, engine)
}

fn keys_of_term(outcome: &Outcome, term: u8) -> usize {
    outcome.contents.keys().filter(|(_, key)| key[0] == b'0' + term).count()
}

#[test]
fn entries_whose_rollback_is_unreadable_are_never_merged() {
    // The next readable entry goes back, follows the dead ones, lies beyond them, or does not exist.
    for (next, later) in [(16, 2), (21, 2), (25, 2), (16, 0), (21, 0), (25, 0)] {
        let (disk, engine) = deposed();
        let from = size(&disk);
        engine.roll_back(Some(Vlsn(9))).unwrap();
        log(&engine, 2, 10..next, next - 1);
        let after_marker = size(&disk);
        log(&engine, 2, next..next + later, next + later - 1);
        let ends = [after_marker - COMMIT_MARKER_BYTES, after_marker];
        for &to in &ends[..if later == 0 { 1 } else { 2 }] {
            for accepts_loss in [false, true] {
                let outcome = salvage(&[killed_with_zeros(&disk, from..to)], accepts_loss);
                let lost = format!("{:?}", Loss::Entries { first: Vlsn(10), last: Vlsn(next - 1) });
                let found = (keys_of_term(&outcome, 1), outcome.losses.first());
                assert_eq!(found, (10, Some(&lost)), "{next} {later} {to}");
            }
        }
    }
}

#[test]
fn entries_before_a_gap_are_kept_if_their_term_goes_on_after_it() {
    let (disk, engine) = deposed();
    let from = size(&disk);
    log(&engine, 1, 21..23, 22);
    let to = size(&disk);
    log(&engine, 1, 23..24, 23);
    let outcome = salvage(&[killed_with_zeros(&disk, from..to)], false);
    assert_eq!((keys_of_term(&outcome, 1), outcome.first_lost_entry), (21, Some(21)));
}

#[test]
fn a_damaged_rollback_marker_alone_loses_nothing() {
    let (disk, engine) = deposed();
    let body = size(&disk) + HEADER_BYTES;
    engine.roll_back(Some(Vlsn(14))).unwrap();
    log(&engine, 2, 15..18, 17);
    let outcome = salvage(&[killed_with_zeros(&disk, body..body + 16)], false);
    assert_eq!((keys_of_term(&outcome, 1), keys_of_term(&outcome, 2), outcome.losses), (15, 3, vec![]));
}

#[test]
fn a_later_checkpoint_says_which_entries_before_a_gap_are_live() {
    let (disk, engine) = deposed();
    let from = size(&disk);
    engine.roll_back(Some(Vlsn(14))).unwrap();
    log(&engine, 2, 15..17, 9);
    let to = size(&disk);
    log(&engine, 2, 17..18, 17);
    apply_through(&engine, 5).unwrap();
    while !engine.checkpoint_step().unwrap() {}
    let outcome = salvage(&[killed_with_zeros(&disk, from..to)], false);
    assert_eq!((keys_of_term(&outcome, 1), outcome.first_lost_entry), (15, Some(15)));
}

/// A killed node with three entries, and then the membership `change` if there is one.
fn whole(identity: Option<Identity>, change: Option<&[&[u64]]>) -> MemoryDisk {
    let disk = identity.as_ref().map(directory_of).unwrap_or_default();
    let engine = start(&disk);
    log(&engine, 1, 0..3, 2);
    let entry = |sets| Entry::new(EntryId::new(1, 3), EntryKind::Membership, membership(sets));
    append_durably(&engine, change.map(entry));
    disk.after_kill()
}

fn with_unreadable_end(disk: MemoryDisk) -> MemoryDisk {
    disk.tamper(FIRST_FILE, |bytes| bytes.extend([0xff; 200]));
    disk
}

fn lists_tail(disks: &[MemoryDisk]) -> bool {
    salvage(disks, false).losses.iter().any(|loss| loss.starts_with("Tail"))
}

#[test]
fn only_the_whole_log_of_another_voter_shows_that_no_tail_is_lost() {
    let node = |identity| whole(Some(identity), None);
    let restoring = node(member(2));
    restoring.create_directory("incoming").unwrap();
    let roll = Some(CommittedMembership { vlsn: Vlsn(9), membership: membership(&[&[1, 2, 3]]) });
    for (third, disk, is_listed) in [
        ("a voter", node(member(2)), false),
        ("a backup", whole(None, None), true),
        ("a wiped node, under its new id", node(member(4)), true),
        ("an old copy of the damaged node", node(member(1)), true),
        ("a copy of the whole node", node(member(3)), true),
        ("a node that shed its log", node(Identity { shed: Some(EntryId::new(1, 9)), ..member(2) }), true),
        ("a node that has not caught up", node(Identity { roll, ..member(2) }), true),
        ("a node in a restore", restoring, true),
    ] {
        let disks = [with_unreadable_end(node(member(1))), node(member(3)), disk];
        assert_eq!(lists_tail(&disks), is_listed, "{third}");
    }
}

#[test]
fn the_whole_logs_must_be_a_majority_of_the_newest_membership() {
    let cases: [(&[&[u64]], bool); 5] = [
        (&[&[2, 3, 4]], false),
        (&[&[1, 2, 3, 4, 5]], true),
        (&[&[1, 2, 3], &[2, 3, 4]], false),
        (&[&[1, 2, 3], &[1, 2, 4]], true),
        (&[], true),
    ];
    for (sets, is_listed) in cases {
        let [n1, n2, n3] = [1, 2, 3].map(|node| whole(Some(member(node)), Some(sets)));
        assert_eq!(lists_tail(&[with_unreadable_end(n1), n2, n3]), is_listed, "{sets:?}");
    }
}

#[test]
fn the_end_of_a_log_that_was_set_aside_matters_until_its_node_has_caught_up() {
    let old = with_unreadable_end(whole(None, None)).contents(FIRST_FILE);
    for (node, is_listed) in [(4, true), (1, false)] {
        let disk = whole(Some(member(node)), None);
        disk.create_directory("damaged").unwrap();
        disk.create_directory("damaged/log").unwrap();
        let path = format!("damaged/{FIRST_FILE}");
        disk.open(&path, crate::disk::Access::Create).unwrap();
        disk.tamper(&path, |bytes| bytes.extend(&old));
        assert_eq!(lists_tail(&[disk]), is_listed, "node {node}");
    }
}
