//! Replays committed entries into the tree.

pub(crate) mod applier;
