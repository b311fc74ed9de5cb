//! Watches, which send a client each change to some keys.
//!
//! If events were queued for each watch, a slow client would cost unbounded memory or hold up writers. So a
//! watch is only a [`HistoryPosition`](matchpoint_engine::HistoryPosition) in the log, as a feeder is for a
//! replica. It is in one of two states:
//!
//! - *Running*: it is behind, and its stream reads on in the log whenever the client has taken the last
//!   chunk.
//! - *Parked*: it has caught up, and waits in the hub. The hub follows the log once for all watches, and
//!   wakes a watch at the first change to its keys.
//!
//! Invariants:
//!
//! - A parked watch has sent every event before the hub's position.
//! - A watch reads the log only up to the hub's position, so it can always catch up with the hub.
//! - A response that reports progress names a revision that every watch concerned has sent in full, and that
//!   none has passed.
//!
//! | Module | Job |
//! |---|---|
//! | [`hub`] | Follows the log, and wakes parked watches |
//! | [`index`] | Finds the parked watches that a change concerns |
//! | [`delivery`], [`event`] | Encode the events of running watches, a chunk at a time |
//! | [`resume`] | Lets a quiet watch go on from behind the horizon |
//! | [`revisions`] | A watch for the node's own use, as by an election's observer |

pub(crate) mod delivery;
mod event;
mod hub;
mod index;
pub(crate) mod resume;
mod revisions;

pub(crate) use self::hub::{Hub, Subscriber};
pub(crate) use self::revisions::RevisionWatch;
