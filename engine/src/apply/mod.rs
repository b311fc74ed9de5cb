//! Replays committed entries into the tree. Nothing here decides anything: the master did that before it
//! logged them.
//!
//! | File | What it holds |
//! |---|---|
//! | `state_machine` | The lock around the applier, and the view that readers get |
//! | `applier` | What each kind of record does to the tree |
//! | `bulk_delete` | Range deletes and revocations, which may leave a tombstone |
//! | `decoded` | Decodes and checks entries before any of them is applied |

pub(crate) mod applier;
mod bulk_delete;
mod decoded;
pub(crate) mod state_machine;
