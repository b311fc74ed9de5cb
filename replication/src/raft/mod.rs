//! openraft on the engine's log.

pub(crate) mod members;
pub(crate) mod read_index;
pub(crate) mod storage;
pub(crate) mod types;
pub(crate) mod wire;
