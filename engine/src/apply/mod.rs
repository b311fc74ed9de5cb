//! Replays committed entries into the tree.

pub(crate) mod applier;
mod decoded;
pub(crate) mod state_machine;
