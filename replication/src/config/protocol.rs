//! The versions of the peer protocol.
//!
//! During a rolling upgrade the members run different releases. So a group uses a version only once
//! every member speaks it, and the master has logged that in the membership. It never goes back.

/// The newest version of what members say to each other and put in replicated entries.
pub const PROTOCOL: u32 = 8;
/// From this version on, a group's members can change, and each node saves the last committed
/// membership in its identity file.
pub(crate) const CHANGING_MEMBERS: u32 = 2;
/// From this version on, every member checks who may do what, so a group can have users.
pub const CHECKING_ACCESS: u32 = 3;
/// From this version on, every master knows `Mutation.add`. An earlier master would ignore a forwarded one.
pub const ADDING: u32 = 4;
/// From this version on, a member gives sound copies to one that repairs its damage in place.
pub(crate) const REPAIRING: u32 = 5;
/// From this version on, every member reads format version 6, so a restore may bring it a tree with tallies.
pub(crate) const TALLYING: u32 = 6;
/// From this version on, every member reads format version 7, so a restore or a repair may bring it tombstones.
pub(crate) const LEAVING_TOMBSTONES: u32 = 7;
/// From this version on, every member knows what stands in for etcd: alarms that are raised by hand, its password
/// hashes, tokens that use extends, its revisions as they are followed, and which compactions were automatic.
#[doc(hidden)]
pub const REPLACING_ETCD: u32 = 8;
