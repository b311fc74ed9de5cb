//! The versions of the disk format.

/// The newest version that this release reads. It reads all earlier ones.
pub(crate) const FORMAT_VERSION: u32 = 5;
/// That of every file that needs nothing newer, so that an earlier release can still read it.
pub(crate) const PLAIN_VERSION: u32 = 4;
