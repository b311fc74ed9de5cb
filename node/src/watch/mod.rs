//! Watches, each a feeder to a client.
//!
//! A watch is a [`Place`](matchpoint_engine::Place) in the log. While it is *running*, its stream reads
//! on from there whenever the client has taken the last chunk. Once it has caught up it is *parked*
//! in the hub, which follows the log once for everybody and wakes a watch at the first change to its
//! keys. So no event is ever queued, a writer never hears of a watch, and a watch costs the hub nothing
//! until it matches, and nothing more until it has caught up again.
//!
//! Invariants:
//!
//! - A parked watch has sent every event before the hub's place.
//! - A watch reads the log only up to the hub's place, so it can always catch up with it.
//! - A response that reports progress names a revision that every watch concerned has sent in full, and
//!   that none has passed.

mod delivery;
mod event;
mod follower;
mod hub;
mod index;
mod session;

use matchpoint_engine::Span;

pub(crate) use self::follower::Follower;
pub(crate) use self::hub::{Hub, Listener};
pub(crate) use self::session::Session;
use crate::etcd::scan_bounds;

/// The keys that a request's `key` and `range_end` select.
pub(crate) fn span_of(key: &[u8], range_end: &[u8]) -> Span {
    let (start, end) = scan_bounds(key, range_end);
    Span { start: start.into(), end: end.map(Into::into) }
}
