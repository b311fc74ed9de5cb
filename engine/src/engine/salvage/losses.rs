//! Lists all that the logs once held, or may have held, and that the new log lacks.

use std::sync::Arc;

use matchpoint_vlsn::Vlsn;

use super::Salvage;
use super::merge::Merged;
use super::output::Output;
use super::trees::KeyRange;
use crate::common::fault::Fault;
use crate::format::batch::Record;
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tree::Position;

/// One thing that is lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loss<'a> {
    /// The key's newest value is damaged in every log, so the key is left out.
    Value { database: DatabaseId, key: &'a [u8], revision: u64 },
    /// A record of the key was found, but nothing shows that the key still exists. It is kept only if loss is
    /// accepted.
    Doubtful { database: DatabaseId, key: &'a [u8], revision: u64 },
    /// Nothing says which keys there were in this range.
    Keys(KeyRange),
    /// The lease owns keys, but its own row is lost. It is granted again.
    Lease(i64),
    /// The list of retired databases is lost. The new log may have keys of one, which no name leads to.
    RetiredList,
    /// Nothing is known of what these entries did.
    Entries { first: Vlsn, last: Vlsn },
    /// A record of this entry is damaged in every log. `apparent` is what its bytes now say, which may be wrong.
    Record { vlsn: Vlsn, apparent: Record<'a> },
    /// A log's end is unreadable and too few voters' logs are whole, so there may have been entries from this one on.
    Tail { first: Vlsn },
    /// A sound record that was not applied, since it does not precede every lost entry.
    LeftOut { vlsn: Vlsn, record: Record<'a> },
    /// This log has other entries than the history that was followed.
    OtherHistory { path: &'a str, first: Vlsn, last: Vlsn },
}

/// The result of [`Salvage::merge`].
pub struct Salvaged<'a> {
    pub(super) salvage: &'a Salvage,
    pub(super) merged: Merged,
    pub(super) output: Output,
}

impl Salvaged<'_> {
    /// What the new log holds.
    pub fn view(&self) -> Arc<View> {
        self.output.engine.view()
    }

    /// How many of users' keys that is.
    pub fn keys(&self) -> u64 {
        self.output.keys
    }

    /// How many of the applied entries no log knows to be committed.
    pub fn unconfirmed_entries(&self) -> u64 {
        let committed = self.salvage.followed().map(|(_, source)| source.survey.committed).max().flatten();
        self.merged.end.0.saturating_sub(Vlsn::after(committed).0)
    }

    /// Shows `visit` each loss in turn, so that a long list takes no memory.
    pub fn losses<E: From<Fault>>(&self, mut visit: impl FnMut(Loss) -> Result<(), E>) -> Result<(), E> {
        for (source, share) in self.salvage.sources.iter().zip(&self.salvage.shares) {
            if let Some(first) = share.fork {
                visit(Loss::OtherHistory { path: &source.path, first, last: Vlsn(source.survey.end.0 - 1) })?;
            }
        }
        self.lost_keys(&mut visit)?;
        self.lost_entries(&mut visit)?;
        if self.salvage.may_lack_tail() { visit(Loss::Tail { first: self.salvage.end() }) } else { Ok(()) }
    }

    fn lost_keys<E: From<Fault>>(&self, visit: &mut impl FnMut(Loss) -> Result<(), E>) -> Result<(), E> {
        let Merged { holes, has_all_records, .. } = &self.merged;
        if !has_all_records {
            holes.iter().try_for_each(|hole| visit(Loss::Keys(hole.clone())))?;
        } else if holes.iter().any(|hole| hole.reaches(DatabaseId::LEASES)) {
            // A lease is a row with no record.
            visit(Loss::Keys(KeyRange::of_database(DatabaseId::LEASES)))?;
        }
        if self.merged.may_have_retired_keys {
            visit(Loss::RetiredList)?;
        }
        self.output.regranted.iter().try_for_each(|&id| visit(Loss::Lease(id)))?;
        let mut cursor = self.output.troubled.reader().seek(Position::FIRST).map_err(Fault::from)?;
        while let Some((Position { database, key, revision }, Some(version))) = cursor.current() {
            let revision = revision.0;
            visit(match self.merged.locate(&version).0.is_doubtful {
                true => Loss::Doubtful { database, key, revision },
                false => Loss::Value { database, key, revision },
            })?;
            cursor.advance().map_err(Fault::from)?;
        }
        Ok(())
    }

    fn lost_entries<E>(&self, visit: &mut impl FnMut(Loss) -> Result<(), E>) -> Result<(), E> {
        let Some(first_lost) = self.merged.lost.first().map(|gap| gap.start) else { return Ok(()) };
        let end = self.salvage.end();
        let mut entries = self.salvage.entries();
        let mut next = first_lost;
        for vlsn in entries.present(first_lost..end).chain([end]) {
            let entry = entries.get(vlsn).unwrap_or_default();
            let unreadable_end = if entry.has_unreadable_rest { vlsn.next() } else { vlsn };
            if next < unreadable_end {
                visit(Loss::Entries { first: next, last: Vlsn(unreadable_end.0 - 1) })?;
            }
            next = vlsn.next();
            for part in &entry.parts {
                match part.record() {
                    Some(apparent) if !part.is_sound => visit(Loss::Record { vlsn, apparent })?,
                    Some(record) if vlsn >= self.merged.end => visit(Loss::LeftOut { vlsn, record })?,
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
