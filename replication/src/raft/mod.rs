//! openraft on the engine's log, and the two handles that the folders above it are given.
//!
//! - [`local`]: [`LocalNode`](local::LocalNode), this node's settings, storage and status, from its start;
//! - [`consensus`]: [`Consensus`](consensus::Consensus), the running openraft, once the group has formed;
//! - [`status`]: a node's role, term and master;
//! - [`storage`]: openraft's log and state machine, on the engine;
//! - [`lineage`]: the history that a master shows, and a replica compares with its own;
//! - [`purge`]: has openraft give up the start of the log;
//! - [`read_index`]: the quorum rounds that make reads linearizable;
//! - [`members`]: what a membership entry records;
//! - [`quorum`]: all counting of majorities;
//! - [`types`], [`wire`] and [`settings`]: openraft's types, their peer messages, and its configuration.
//!
//! openraft's network is [`crate::network`], because it starts feeders and restores.

pub(crate) mod consensus;
pub(crate) mod lineage;
pub(crate) mod local;
pub(crate) mod members;
pub(crate) mod purge;
pub(crate) mod quorum;
pub(crate) mod read_index;
pub(crate) mod settings;
pub(crate) mod status;
pub(crate) mod storage;
pub(crate) mod types;
pub(crate) mod wire;
