//! The calls of an operator.
//!
//! - [`status`] asks every node about itself.
//! - [`members`] changes who is in the group, and who is master.
//! - [`access`] manages users, roles and permissions.
//! - [`backup`] and [`dump`] stream a group's data out, and [`import`] takes over another store's.

pub mod access;
pub mod backup;
pub mod dump;
mod import;
mod members;
mod status;
