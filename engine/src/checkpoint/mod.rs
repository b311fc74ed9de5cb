//! Checkpoints, and recovery from the last one.

pub(crate) mod checkpointer;
pub(crate) mod frame;
pub(crate) mod recovery;
