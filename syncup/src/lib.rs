//! *Syncup*, as JE calls it: the decisions that bring a replica's log in line with its master's. No I/O.
//!
//! A replica may hold entries from a deposed master that were never committed. Syncup finds the *matchpoint*,
//! which is the last entry that both logs have. The replica rolls back what follows it, and the master feeds
//! it from there.
//!
//! | File | What it holds |
//! |---|---|
//! | `plan` | Finds the matchpoint, and decides how the replica catches up |
//! | `fork` | Notices a master that lacks committed entries |
//! | `periods` | Records which stretches of a log have been rolled back |

mod fork;
mod periods;
mod plan;

#[doc(hidden)]
pub use fork::{History, Stamps, first_conflict, fork};
pub use periods::{BrokenRule, Period, Periods};
pub use plan::{LogSummary, Plan, matchpoint, plan};
