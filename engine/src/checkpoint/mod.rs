//! Checkpoints, and recovery from the last one.

pub(crate) mod checkpointer;
pub(crate) mod recovery;
