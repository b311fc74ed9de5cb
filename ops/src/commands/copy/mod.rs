//! The commands that copy keys and values out of a group or into it.

pub mod dump;
mod etcd;
pub mod export_etcd;
pub mod import_etcd;
pub mod load;
