//! The native gRPC services that read and write data.

mod export;
mod import;
mod pipeline;
pub(crate) mod store;
mod transact;
