//! Network restore: a replica that needs entries which the master has purged gets a checkpoint's files
//! instead.
//!
//! The replica gathers the files beside its log, and goes on voting meanwhile. Then it stops, swaps them in,
//! and starts again with the same id and vote. If the files do not fit beside its log, it first sheds
//! (deletes) the log.
//!
//! openraft counts a finished snapshot as an acknowledgement. So the master reports one only after a real
//! append has shown that the replica holds the last purged entry.
//!
//! `sender` is the master's side, and `receiver` the replica's.

mod receiver;
mod sender;

pub(crate) use self::receiver::Receiver;
pub(crate) use self::sender::Sender;
