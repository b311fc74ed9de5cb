//! Network restore: a replica that is behind the master's first entry gets a checkpoint's files.
//!
//! The replica gathers them beside its log while it goes on voting. Then it stops, swaps them in, and
//! starts again with the same identity and vote. The master tells openraft only what a real append
//! has shown: that the replica holds the last purged entry.

mod receiver;
mod sender;

pub(crate) use self::receiver::Receiver;
pub(crate) use self::sender::Sender;
