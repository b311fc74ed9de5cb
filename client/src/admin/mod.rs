//! The calls of an operator.

pub mod access;
pub mod backup;
pub mod dump;
mod import;
mod members;
mod status;
