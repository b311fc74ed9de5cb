//! The versions of the disk format.

/// The newest version that this release reads. It reads all earlier ones.
pub(crate) const FORMAT_VERSION: u32 = 5;
/// A file that uses no newer feature is written with this version, so that an earlier release can still read
/// it.
pub(crate) const PLAIN_VERSION: u32 = 4;
