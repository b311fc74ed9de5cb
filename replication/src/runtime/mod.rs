//! A node's machine, tasks and events.

pub(crate) mod events;
pub(crate) mod host;
pub(crate) mod tasks;
