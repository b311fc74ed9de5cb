//! For unit tests only.
//!
//! - `fixtures`: members, identities and replies to build cases from;
//! - `fuzz`: feeds garbled peer messages to their decoders.

pub(crate) mod fixtures;
mod fuzz;
