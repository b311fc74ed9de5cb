//! For unit tests only.
//!
//! - `fixtures`: members, identities and replies to build cases from;
//! - `fuzz`: feeds garbled peer messages to their decoders;
//! - `openraft_assumptions`: checks what we rely on in openraft, on the real openraft.

pub(crate) mod fixtures;
mod fuzz;
mod openraft_assumptions;
