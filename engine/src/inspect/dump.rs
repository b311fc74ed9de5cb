//! Lists a stopped node's log, frame by frame, without changing it.

use std::sync::Arc;

use matchpoint_syncup::Periods;
use matchpoint_vlsn::{EntryId, Lsn, Vlsn};

use crate::checkpoint::frame::Checkpoint;
use crate::checkpoint::recovery::RecoveryScan;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::DataDirectory;
use crate::entries::entry::Entry;
use crate::entries::index::EntryIndex;
use crate::entries::marker::Marker;
use crate::format::codec::Decoded;
use crate::log::{FIRST_FILE, Files, Frame, FrameKind, LOG, Scanner, first_frame};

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
    LeafDelta,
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
    /// Why the log cannot be opened, if it cannot.
    fault: Option<Fault>,
}

impl Dump {
    /// Lists the files that are there: the cleaner leaves gaps. `None` if there is no log.
    pub fn new(directory: &DataDirectory) -> Result<Option<Self>> {
        let open = || Files::open(directory.disk().clone(), LOG);
        let (Some(files), Some(for_recovery)) = (open()?.map(Arc::new), open()?) else { return Ok(None) };
        let present: Vec<_> =
            files.sizes()?.into_keys().filter(|&file| file <= files.manifest().newest_file).collect();
        let scan = || {
            let first = present.first().copied().unwrap_or(FIRST_FILE);
            Scanner::new(&files, first_frame(first), present.iter().skip(1).copied())
                .map(Scanner::allowing_torn_tail)
        };
        let stride = Config::default().stride;
        let (periods, fault) = match RecoveryScan::take(for_recovery, stride) {
            Ok(found) => (found.index.periods, None),
            Err(fault) => {
                // The markers before the damage still give their periods.
                let mut scanner = scan()?;
                let mut index = EntryIndex::new(stride);
                while matches!(scanner.next(), Ok(Some(frame)) if index.note_frame(&files, &frame).is_ok()) {}
                (index.periods, Some(fault))
            }
        };
        Ok(Some(Self { scanner: Some(scan()?), files, periods, fault }))
    }

    pub fn periods(&self) -> &Periods {
        &self.periods
    }

    fn read(&mut self, mut scanner: Scanner) -> Result<Option<DumpItem>> {
        let Some(frame) = scanner.next()? else {
            self.fault.take().map_or(Ok(()), Err)?;
            let lsn = scanner.position();
            let bytes = scanner.torn_bytes();
            return Ok((bytes > 0).then_some(DumpItem {
                lsn,
                bytes,
                period_depth: 0,
                kind: DumpKind::TornTail,
            }));
        };
        let lsn = frame.lsn;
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
        (None, FrameKind::LeafDelta) => DumpKind::LeafDelta,
        (None, FrameKind::Branch | FrameKind::PlainBranch) => DumpKind::Branch,
        (None, FrameKind::Checkpoint) => {
            let applied = Checkpoint::decode(Config::default().stride, &frame.body)?.tree.applied;
            DumpKind::Checkpoint { applied: applied.entry, revision: applied.revision }
        }
        (None, _) => DumpKind::MovedRecord,
    })
}
