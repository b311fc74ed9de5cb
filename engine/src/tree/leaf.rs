//! A leaf of the tree.
//!
//! Logging a whole leaf for one changed slot would multiply what is written. So while few slots have changed,
//! a leaf is logged as a *delta*: those slots, and the extent of its last whole image, which is its *base*.

use super::node::{decode_extent, encode_extent};
use super::page::{Page, Position};
use crate::format::batch::Meta;
use crate::format::codec::{Decoded, Decoder, Encode};
use crate::log::{Extent, FrameDraft, FrameKind};
use crate::tree::Version;
use crate::tree::utilization::Utilization;

/// A delta holds every change since the base. Once more than this share of the slots has changed, a
/// new base costs less than the ever longer deltas.
const SLOTS_PER_CHANGE: usize = 5;

#[derive(Clone, Default)]
pub(crate) struct Leaf {
    /// A version of a key, or `None` for its deletion.
    pub page: Page<Option<Version>>,
    /// While a leaf has a base it is logged as a delta, and the base counts as live.
    base: Option<Base>,
}

#[derive(Clone)]
struct Base {
    /// The last whole image.
    extent: Extent,
    /// The slots that have been set or removed since.
    changed: Page<()>,
}

fn encode_version(out: &mut Vec<u8>, version: &Option<Version>) {
    out.put_option(version.as_ref(), |out, version| {
        version.meta.encode(out);
        encode_extent(out, version.record);
    });
}

fn decode_version(input: &mut Decoder, revision: u64) -> Decoded<Option<Version>> {
    input.option(|input| Ok(Version { meta: Meta::decode(revision, input)?, record: decode_extent(input)? }))
}

/// A decoded delta: each changed slot with its new item, or with none if it was removed.
pub(crate) struct Delta {
    pub base: Extent,
    changes: Page<Option<Option<Version>>>,
}

impl Delta {
    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let change = |input: &mut Decoder, revision| input.option(|input| decode_version(input, revision));
        Ok(Self { base: decode_extent(input)?, changes: Page::decode(input, change)? })
    }

    /// Each changed slot, with its version if it now has one.
    pub(super) fn changes(&self) -> impl Iterator<Item = (Position<'_>, Option<Version>)> {
        self.changes.iter().map(|(position, change)| (position, change.flatten()))
    }

    pub fn apply(self, Leaf { mut page, .. }: Leaf) -> Leaf {
        page.reserve_for(&self.changes);
        for (position, change) in self.changes.iter() {
            match (page.search(position), *change) {
                (Ok(index), Some(version)) => *page.item_mut(index) = version,
                (Err(index), Some(version)) => page.insert(index, position, version),
                (Ok(index), None) => _ = page.remove(index),
                (Err(_), None) => {}
            }
        }
        Leaf { page, base: Some(Base { extent: self.base, changed: self.changes.into_positions() }) }
    }
}

impl Leaf {
    pub fn new(page: Page<Option<Version>>) -> Self {
        Self { page, base: None }
    }

    pub fn base(&self) -> Option<Extent> {
        self.base.as_ref().map(|base| base.extent)
    }

    pub fn weight_bytes(&self) -> usize {
        self.page.weight_bytes() + self.base.as_ref().map_or(0, |base| base.changed.weight_bytes())
    }

    /// Makes the whole image that the leaf was read from its base.
    pub(super) fn set_base(&mut self, extent: Extent) {
        self.base = Some(Base { extent, changed: Page::default() });
    }

    /// Makes the next image a whole one.
    pub(super) fn drop_base(&mut self, utilization: &mut Utilization) {
        self.base.take().inspect(|base| utilization.remove_node(base.extent));
    }

    /// Returns the slot's index.
    pub(super) fn set(
        &mut self,
        position: Position,
        version: Option<Version>,
        utilization: &mut Utilization,
    ) -> usize {
        version.inspect(|version| utilization.add_record(version));
        let found = self.page.search(position);
        match found {
            Ok(index) => {
                let replaced = std::mem::replace(self.page.item_mut(index), version);
                replaced.inspect(|version| utilization.remove_record(version));
            }
            Err(index) => self.page.insert(index, position, version),
        }
        self.note_change(position, utilization);
        found.unwrap_or_else(|index| index)
    }

    /// Returns whether there was such a slot.
    pub(super) fn remove(&mut self, position: Position, utilization: &mut Utilization) -> bool {
        let Ok(index) = self.page.search(position) else { return false };
        self.page.remove(index).inspect(|version| utilization.remove_record(version));
        self.note_change(position, utilization);
        true
    }

    fn note_change(&mut self, position: Position, utilization: &mut Utilization) {
        let Some(Base { changed, .. }) = &mut self.base else { return };
        if let Err(index) = changed.search(position) {
            changed.insert(index, position, ());
        }
        if changed.len() > self.page.len().div_ceil(SLOTS_PER_CHANGE) {
            self.drop_base(utilization);
        }
    }

    /// The newest revision at which a slot deleted its key or replaced a version of it.
    pub(super) fn superseding(&self) -> u64 {
        let slots =
            self.page.iter().filter(|(_, version)| version.is_none_or(|version| version.meta.writes != 1));
        slots.map(|(position, _)| position.revision.0).max().unwrap_or(0)
    }

    pub(super) fn draft(&self) -> FrameDraft {
        let Some(Base { extent, changed }) = &self.base else {
            return FrameDraft::new(FrameKind::Leaf, self.weight_bytes() / 2, |out| {
                self.page.encode(out, |out, _, version| encode_version(out, version))
            });
        };
        FrameDraft::new(FrameKind::LeafDelta, 2 * changed.weight_bytes(), |out| {
            encode_extent(out, *extent);
            changed.encode(out, |out, position, ()| {
                out.put_option(
                    self.page.search(position).ok().map(|index| self.page.item(index)),
                    encode_version,
                );
            });
        })
    }

    pub(super) fn decode(input: &mut Decoder) -> Decoded<Self> {
        Page::decode(input, decode_version).map(Self::new)
    }
}
