//! Whether the volume has room for an entry, and for what the entry will make the tree log.

use crate::common::fault::Result;
use crate::engine::Engine;

impl Engine {
    /// How much more batches and their tree changes can take of the volume, with the ballast, and whatever the
    /// cap.
    #[doc(hidden)]
    pub fn room_bytes(&self) -> u64 {
        self.space.capacity.limits().room_bytes()
    }

    /// As [`room_bytes`](Self::room_bytes), with the last of the room too, which is kept for elections.
    #[doc(hidden)]
    pub fn last_room_bytes(&self) -> u64 {
        self.space.capacity.limits().volume_spare_bytes()
    }

    /// Whether to call [`measure`](Self::measure) before entries of this size are accepted.
    #[doc(hidden)]
    pub fn must_measure_for(&self, bytes: u64) -> bool {
        self.space.capacity.is_outdated_for(bytes)
    }

    /// Looks at the volume again. Waits for the disk.
    #[doc(hidden)]
    pub fn measure(&self) -> Result<()> {
        self.space.capacity.remeasure_unless_busy()
    }

    /// The most room that batches of this size can need, whatever they hold.
    #[doc(hidden)]
    pub fn most_needed_by(&self, bytes: u64) -> u64 {
        self.space.capacity.most_needed_by(bytes)
    }

    /// About how much room the batch in `payload` needs, with its changes to the tree. Waits for the disk.
    #[doc(hidden)]
    pub fn needed_by(&self, payload: &[u8]) -> u64 {
        self.space.capacity.needed_by(payload)
    }

    /// Whether the ballast is most of the room that is left. Then [`maintain`](Self::maintain) must follow each
    /// cleaner step, so that it frees what the step has emptied.
    #[doc(hidden)]
    pub fn lives_on_ballast(&self) -> bool {
        self.space.capacity.limits().lives_on_ballast()
    }

    /// Whether frames wait for room on the volume.
    #[doc(hidden)]
    pub fn is_stalled(&self) -> bool {
        self.log.is_stalled()
    }

    /// Whether the tree has logged all that memory may hold for a volume that refuses it. Nothing more may be
    /// applied until [`write`](Self::write) succeeds.
    #[doc(hidden)]
    pub fn must_wait_to_apply(&self) -> bool {
        self.log.is_stalled() && self.log.is_backlogged()
    }

    /// Keeps new log files small enough for a member with this capacity to be restored from them.
    #[doc(hidden)]
    pub fn set_smallest_member(&self, capacity_bytes: Option<u64>) {
        self.space.capacity.set_smallest_member(capacity_bytes);
    }
}
