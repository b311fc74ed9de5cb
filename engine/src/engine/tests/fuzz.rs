//! A checksum stops nearly all damage, so most of these put a right one on their garbage, or go behind it.

use bytes::Bytes;

use super::*;
use crate::checkpoint::frame::Checkpoint;
use crate::entries::marker::Marker;
use crate::feed_garbage;
use crate::format::batch::{Batch, Lease};
use crate::format::codec::Decoder;
use crate::log::protector::FileHolder;
use crate::log::{FILE_HEADER_BYTES, FIRST_FILE as FIRST, Frame, FrameKind, Scanner, first_frame};
use crate::snapshot::Listing;
use crate::tree::{Delta, Node};

/// A log with frames of nearly every kind.
fn busy_log() -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { file_bytes: 1 << 20, node_slots: 16, ..tiny() }).unwrap();
    for round in 0..3 {
        append_durably(
            &engine,
            (round * 40..round * 40 + 40).map(|vlsn| put(1, vlsn, &format!("key{}", vlsn * 7 % 90), "value")),
        );
        apply_through(&engine, round * 40 + 37).unwrap();
        engine.checkpoint().unwrap();
    }
    apply_through(&engine, 118).unwrap();
    engine.roll_back(Some(Vlsn(118))).unwrap();
    engine.purge(EntryId::new(1, 3)).unwrap();
    engine.checkpoint().unwrap();
    (disk, engine)
}

fn decodes(frame: &Frame) -> bool {
    match frame.kind {
        FrameKind::Entry => {
            Entry::decode(frame.lsn, &frame.body).is_ok_and(|entry| Batch::decode(&entry.payload).is_ok())
        }
        FrameKind::Leaf | FrameKind::Branch | FrameKind::PlainBranch => Node::decode(frame).is_ok(),
        FrameKind::LeafDelta => Decoder::whole(&frame.body, Delta::decode).is_ok(),
        FrameKind::Checkpoint => Checkpoint::decode(tiny().stride, &frame.body).is_ok(),
        _ => Marker::decode(frame).is_ok(),
    }
}

#[test]
fn the_body_of_every_kind_of_frame() {
    use FrameKind::*;
    let (_, engine) = busy_log();
    let mut scanner = Scanner::new(engine.log.files(), first_frame(FIRST), []).unwrap();
    let frames: Vec<_> = std::iter::from_fn(|| scanner.next().unwrap()).collect();
    for kind in [Entry, Commit, RollbackStart, RollbackEnd, Purge, Leaf, LeafDelta, Branch, Checkpoint] {
        let bodies: Vec<_> =
            frames.iter().filter(|frame| frame.kind == kind).map(|frame| frame.body.to_vec()).collect();
        println!("{} frames of kind {kind:?}", bodies.len());
        feed_garbage!(&bodies, |body| decodes(&Frame {
            lsn: frames[0].lsn,
            kind,
            body: Bytes::copy_from_slice(body)
        }));
    }
}

#[test]
fn every_kind_of_record() {
    let (database, meta) =
        (DATABASE, Meta { revision: 9, create_revision: 3, writes: 2, lease: -7, expires_at_ms: 60_000 });
    let records = [
        Record::Put { database, key: b"key", value: b"value", meta },
        Record::Delete { database, key: b"key", revision: 9 },
        Record::DeleteRange { database, start: b"a", end: Some(b"b"), revision: 9 },
        Record::Horizon { revision: 9, time_ms: 500 },
        Record::Receipt { ticket: 7 },
        Record::Lease(Lease { id: 1, ttl_s: 5, deadline_ms: 6000 }),
        Record::Revoke { lease: 1, revision: Some(9) },
        Record::Expire { time_ms: 500, revision: 9 },
        Record::Retire { database, revision: 9 },
        Record::Revision { revision: 9 },
    ];
    let fields = |record| {
        let mut batch = BatchBuilder::new(0, 0);
        batch.push(record);
        batch.finish()[2 + 8..].to_vec()
    };
    feed_garbage!(&records.map(fields), |fields| {
        let framed = [&[0; 4][..], &(fields.len() as u32).to_le_bytes(), fields].concat();
        Decoder::whole(&framed, Record::decode_unchecked).is_ok()
    });
}

#[test]
fn the_listing_of_a_backup_or_a_restore() {
    let listing =
        busy_log().1.snapshot(FileHolder::Backup, Box::new(|| ())).unwrap().unwrap().listing().encode();
    feed_garbage!(&[listing[..listing.len() - 4].to_vec()], |body| {
        Listing::decode(&[body, &crc32fast::hash(body).to_le_bytes()].concat().into()).is_ok()
    });
}

#[test]
fn a_whole_file_as_recovery_reads_it() {
    let disk = MemoryDisk::default();
    append_durably(&open(&disk, tiny()).unwrap().0, (0..8).map(|vlsn| put(1, vlsn, "key", "value")));
    let sound = disk.contents(FIRST_FILE);
    assert!(sound.len() > 10 * FILE_HEADER_BYTES as usize);
    feed_garbage!(&[sound], |bytes| {
        let copy = disk.after_kill();
        copy.tamper(FIRST_FILE, |contents| *contents = bytes.to_vec());
        open(&copy, tiny()).is_ok()
    });
}
