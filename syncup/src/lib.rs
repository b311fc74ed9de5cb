//! The decisions that bring a replica's log in line with its master's. No I/O.

mod periods;
mod plan;

pub use periods::{BrokenRule, Period, Periods};
pub use plan::{LogSummary, Plan, matchpoint, plan};
