//! The commands that report on nodes, and change nothing.

pub mod events;
pub mod health;
pub mod space;
pub mod status;
