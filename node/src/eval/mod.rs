//! What the evaluation of etcd's requests and of native ones share.

pub(crate) mod budget;
pub(crate) mod overlay;
mod records;
pub(crate) mod spans;
