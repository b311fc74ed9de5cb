//! The versions of the disk format.

/// The newest version that this release reads. It reads all earlier ones.
pub(crate) const FORMAT_VERSION: u32 = 7;
/// A file that uses no newer feature is written with this version, so that an earlier release can still read
/// it.
pub(crate) const PLAIN_VERSION: u32 = 4;
/// An identity file has this version once it holds a saved membership, or what `recover` leaves.
pub(crate) const MEMBERS_VERSION: u32 = 5;
/// A manifest has this version once the log's branches may have tallies.
pub(crate) const TALLIES_VERSION: u32 = 6;
/// A manifest has this version once the log's checkpoints may list tombstones.
pub(crate) const TOMBSTONES_VERSION: u32 = 7;
