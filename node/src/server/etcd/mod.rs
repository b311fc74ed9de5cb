//! etcd's gRPC services, and its JSON gateway.

mod auth;
mod cluster;
mod election;
pub(crate) mod gateway;
mod kv;
mod lease;
mod lock;
mod maintenance;
mod snapshot;
pub(crate) mod wait_queue;
mod watch;
