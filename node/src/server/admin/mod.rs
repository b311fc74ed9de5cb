//! The native gRPC services for operators.

mod access;
pub(crate) mod backup;
pub(crate) mod members;
pub(crate) mod space;
mod status;
mod transfer;
