//! How this process uses the operating system.
//!
//! - [`allocator`] and [`threads`] are tuned for a busy node.
//! - [`cgroup`] finds the memory that it may use.
//! - [`readiness`] tells systemd that a node is up.
//! - [`signals`] lets a command stop in an orderly way.
//! - [`supervision`] ends the nodes of `up` and `drill` when that command cannot.

pub mod allocator;
pub mod cgroup;
pub mod readiness;
pub mod signals;
pub mod supervision;
pub mod threads;
