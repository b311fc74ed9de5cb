//! Finds out what a damaged place of an open log has cost: which bytes, and which live entries.
//!
//! The VLSN index says which entries lie between two of its mappings. Those that a walk over that stretch does
//! not find are the damaged ones.

use std::ops::Range;

use matchpoint_vlsn::{EntryId, Lsn, Vlsn};

use crate::common::fault::Result;
use crate::entries::entry::Entry;
use crate::entries::entry_log::{EntryLog, State};
use crate::log::gap::{BadStretch, Stretch, Walker};
use crate::log::protector::FileHolder;
use crate::log::{FrameKind, first_frame};

/// The damage between two sound live entries.
pub(crate) struct DamagedEntries {
    /// The stretch that holds the place which was asked about.
    pub found: BadStretch,
    /// It and the others, in order.
    pub stretches: Vec<BadStretch>,
    /// The live entries that they have swallowed, in order.
    pub missing: Vec<EntryId>,
}

impl EntryLog {
    /// `None` if the frame that holds `place` is sound, or its file has been given up. Waits for the disk.
    pub fn survey(&self, place: Lsn) -> Result<Option<DamagedEntries>> {
        let file = place.file();
        let Some(_guard) = self.log.protector.protect_files(FileHolder::Scrub, [file].into(), None) else {
            return Ok(None);
        };
        let (bytes, mut vlsns, index) = {
            let state = self.state.lock();
            let (bytes, vlsns) = self.mapped_stretch(&state, place);
            (bytes, vlsns, state.index.clone())
        };
        let mut walker = Walker::new(self.log.files(), bytes.start, bytes.end.offset())?;
        let mut stretches = Vec::new();
        while let Some(piece) = walker.next()? {
            let frame = match piece {
                Stretch::Bad(stretch) => {
                    stretches.push(stretch);
                    continue;
                }
                Stretch::Sound(frame) => frame,
            };
            if frame.kind != FrameKind::Entry || index.periods.covers(frame.lsn) {
                continue;
            }
            let Ok(entry) = Entry::decode(frame.lsn, &frame.body) else { continue };
            if frame.lsn > place {
                vlsns.end = vlsns.end.min(entry.id.vlsn);
                break;
            }
            vlsns.start = entry.id.vlsn.next();
            stretches.clear();
        }
        let found = stretches.iter().find(|stretch| stretch.contains(place));
        let live = vlsns.start.max(index.first()).0..vlsns.end.0;
        let missing = live.filter_map(|vlsn| index.terms.id_of(Vlsn(vlsn))).collect();
        Ok(found.copied().map(|found| DamagedEntries { found, stretches, missing }))
    }

    /// The written bytes of a file between the two mappings around `place`, and the entries in them.
    fn mapped_stretch(&self, state: &State, place: Lsn) -> (Range<Lsn>, Range<Vlsn>) {
        let file = place.file();
        let written = self.log.written();
        let size = self.log.protector.files().iter().find(|info| info.file == file).map(|info| info.bytes);
        let file_end = Lsn::new(file, size.unwrap_or(0) as u32).min(written);
        let mappings = || state.index.vlsns.mappings();
        let before = mappings().take_while(|mapping| mapping.lsn <= place).last();
        let before = before.filter(|mapping| mapping.lsn.file() == file);
        let after = mappings().find(|mapping| mapping.lsn > place);
        let start = before.map_or(first_frame(file), |mapping| mapping.lsn);
        let end = after.map_or(file_end, |mapping| mapping.lsn.min(file_end));

        let unwritten = state.cache.first_at_or_after(written);
        let limit = after.map(|mapping| mapping.vlsn).into_iter().chain(unwritten);
        let limit = limit.fold(Vlsn::after(state.index.last()), Vlsn::min);
        (start..end, before.map_or(limit, |mapping| mapping.vlsn)..limit)
    }
}
