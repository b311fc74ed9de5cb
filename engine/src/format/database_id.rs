//! The ids of the tree's key spaces, and those that the store reserves for its own tables.

/// Names one key space. Ids below [`DEFAULT`](Self::DEFAULT) are for the store's own tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatabaseId(pub u32);

impl DatabaseId {
    // Applying entries keeps these tables. They hold no records.
    pub(crate) const LEASES: Self = Self(1);
    pub(crate) const LEASE_DEADLINES: Self = Self(2);
    pub(crate) const ATTACHED: Self = Self(3);
    pub(crate) const REVOKED: Self = Self(4);
    pub(crate) const EXPIRIES: Self = Self(5);
    pub(crate) const RETIRED: Self = Self(6);

    // The master writes ordinary records to these, whose values the engine does not read.
    pub const CATALOG: Self = Self(7);
    pub const SEQUENCES: Self = Self(8);
    pub const PREPARED: Self = Self(9);
    pub const PREPARED_WRITES: Self = Self(10);
    pub const OUTCOMES: Self = Self(11);
    pub const ACCESS: Self = Self(12);
    #[doc(hidden)]
    pub const HISTORY: Self = Self(13);

    pub const DEFAULT: Self = Self(16);

    pub(crate) fn is_table(self) -> bool {
        self < Self::DEFAULT
    }
}
