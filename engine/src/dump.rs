//! Lists a stopped node's log, frame by frame, without changing it.

use std::sync::Arc;

use matchpoint_syncup::Periods;
use matchpoint_vlsn::{EntryId, Lsn, Vlsn};

use crate::checkpoint::Checkpoint;
use crate::codec::Decoded;
use crate::fault::Result;
use crate::ledger::Ledger;
use crate::log::{Files, Frame, FrameKind, Scanner};
use crate::marker::Marker;
use crate::{Config, DataDirectory, Entry};

pub struct DumpItem {
    pub lsn: Lsn,
    pub bytes: u64,
    /// How many rollback periods the item lies in. An entry in any is dead.
    pub period_depth: usize,
    pub kind: DumpKind,
}

pub enum DumpKind {
    Entry(Entry),
    Commit(Option<Vlsn>),
    RollbackStart {
        matchpoint: Option<Vlsn>,
        after: Lsn,
    },
    RollbackEnd {
        start: Lsn,
    },
    Purge(EntryId),
    Leaf,
    Branch,
    MovedRecord,
    Checkpoint {
        applied: Option<EntryId>,
        revision: u64,
    },
    /// An unfinished write, which the next start cuts off.
    TornTail,
}

/// The items of a log, in order. If the log is damaged, the last is the error that says where.
pub struct Dump {
    files: Arc<Files>,
    scanner: Option<Scanner>,
    periods: Arc<Periods>,
    /// The frame that breaks a rule, if one does.
    fault: Option<(Lsn, crate::Fault)>,
}

impl Dump {
    /// Reads the log once, since a period is only known at its far end. `None` if there is no log.
    pub fn new(directory: &DataDirectory) -> Result<Option<Self>> {
        let Some(files) = Files::open(directory.disk().clone())?.map(Arc::new) else { return Ok(None) };
        let scan = || Scanner::new(&files, files.start(), files.manifest().newest_file);
        let (mut first_pass, mut ledger, mut fault) = (scan()?, Ledger::new(Config::default().stride), None);
        // The second pass meets an unreadable frame again, and reports it in its place.
        while let (Ok(Some(frame)), None) = (first_pass.next(), &fault) {
            fault = ledger.note_frame(&files, &frame).err().map(|fault| (frame.lsn, fault));
        }
        Ok(Some(Self { scanner: Some(scan()?), files, periods: ledger.periods, fault }))
    }

    pub fn periods(&self) -> &Periods {
        &self.periods
    }

    fn read(&mut self, mut scanner: Scanner) -> Result<Option<DumpItem>> {
        let Some(frame) = scanner.next()? else {
            let (lsn, bytes) = (scanner.position(), scanner.torn_bytes());
            return Ok((bytes > 0).then_some(DumpItem {
                lsn,
                bytes,
                period_depth: 0,
                kind: DumpKind::TornTail,
            }));
        };
        let lsn = frame.lsn;
        if let Some((_, fault)) = self.fault.take_if(|(at, _)| *at == lsn) {
            return Err(fault);
        }
        let kind = describe(&frame).map_err(|what| self.files.damage(lsn, what))?;
        let period_depth = self.periods.all().iter().filter(|period| period.contains(lsn)).count();
        self.scanner = Some(scanner);
        Ok(Some(DumpItem { lsn, bytes: frame.extent().bytes.into(), period_depth, kind }))
    }
}

impl Iterator for Dump {
    type Item = Result<DumpItem>;

    fn next(&mut self) -> Option<Self::Item> {
        let scanner = self.scanner.take()?;
        self.read(scanner).transpose()
    }
}

fn describe(frame: &Frame) -> Decoded<DumpKind> {
    Ok(match (Marker::decode(frame)?, frame.kind) {
        (Some(Marker::Commit(vlsn)), _) => DumpKind::Commit(vlsn),
        (Some(Marker::RollbackStart { matchpoint, after }), _) => {
            DumpKind::RollbackStart { matchpoint, after }
        }
        (Some(Marker::RollbackEnd { start }), _) => DumpKind::RollbackEnd { start },
        (Some(Marker::Purge(id)), _) => DumpKind::Purge(id),
        (None, FrameKind::Entry) => DumpKind::Entry(Entry::decode(frame.lsn, &frame.body)?),
        (None, FrameKind::Leaf) => DumpKind::Leaf,
        (None, FrameKind::Branch) => DumpKind::Branch,
        (None, FrameKind::Checkpoint) => {
            let applied = Checkpoint::decode(Config::default().stride, &frame.body)?.applied;
            DumpKind::Checkpoint { applied: applied.entry, revision: applied.revision }
        }
        (None, _) => DumpKind::MovedRecord,
    })
}
