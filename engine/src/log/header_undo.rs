//! Makes it safe to write over a sound frame header.
//!
//! A sound header says what a damaged frame was. If that is a tree node, say, then the log has lost no entry there.
//! A repair replaces such a frame, and a power failure can leave a mix of the two headers. The stretch might then have
//! held anything, and the node could not start without the word of a majority.
//!
//! So the file `header` holds both headers while the one replaces the other, and the old one is put back after a crash.

use bytes::BufMut;
use matchpoint_vlsn::Lsn;

use super::{Files, HEADER_BYTES, Header};
use crate::common::fault::{Result, unless_full};
use crate::common::format_version::PLAIN_VERSION;
use crate::disk::{Access, DiskPath};
use crate::format::codec::{Decoder, Encode};
use crate::format::envelope;

const MAGIC: &envelope::Magic = b"MPTHEADR";

impl Files {
    /// Durably writes `frames` over those at `lsn`. On a full volume it does without the copy of the header.
    pub fn replace_frames(&self, lsn: Lsn, frames: &[u8]) -> Result<()> {
        let file = self.open_file(lsn.file(), Access::Write)?;
        let old = file.read(lsn.offset(), HEADER_BYTES)?;
        if Header::decode(file.salt, lsn, &old).is_err() {
            return file.patch(lsn.offset(), frames);
        }
        let mut body = Vec::new();
        body.put_lsn(lsn);
        body.put_slice(&old);
        body.put_slice(&frames[..HEADER_BYTES]);
        let undo = DiskPath { disk: &**self.disk(), path: &self.undo_path() };
        unless_full(envelope::replace(undo, MAGIC, PLAIN_VERSION, &body))?;
        file.patch(lsn.offset(), frames)?;
        undo.remove()
    }

    /// Puts back the header that [`replace_frames`](Self::replace_frames) was writing over, if a crash has torn it.
    pub fn undo_torn_header(&self) -> Result<()> {
        let undo = DiskPath { disk: &**self.disk(), path: &self.undo_path() };
        let decode = |input: &mut Decoder| Ok((input.lsn()?, input.rest().to_vec()));
        // Without a readable copy, the torn header is damage like any other.
        let Ok(Some((lsn, headers))) = envelope::read(undo, MAGIC, decode) else { return Ok(()) };
        if let Some((old, new)) = headers.split_at_checked(HEADER_BYTES)
            && let Ok(file) = self.open_file(lsn.file(), Access::Write)
        {
            let present = file.read(lsn.offset(), HEADER_BYTES)?;
            // The copy may be left from long ago, and other damage must not be taken for this frame.
            let is_mix = (0..HEADER_BYTES).all(|at| [old.get(at), new.get(at)].contains(&present.get(at)));
            if is_mix && Header::decode(file.salt, lsn, &present).is_err() {
                file.patch(lsn.offset(), old)?;
            }
        }
        undo.remove()
    }

    fn undo_path(&self) -> String {
        format!("{}/header", self.directory)
    }
}
