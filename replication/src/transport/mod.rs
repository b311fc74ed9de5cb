//! The connections between members, and the calls that know nothing of Raft.
//!
//! - [`connections`]: gRPC clients and server settings, and time limits for calls;
//! - [`connection_limit`]: the cap on open connections at a port;
//! - [`address_book`]: the address of each member, and the connections to it;
//! - [`repeat`]: repeats a late attempt without giving it up;
//! - `timing`: the measured times that votes and heartbeats carry;
//! - [`hello`]: asks a node who it is;
//! - [`forward`] and [`receipts`]: carry a replica's writes to the master, and learn their outcome;
//! - [`side_channel`]: exchanges between members that leave nothing in the log.

pub(crate) mod address_book;
pub(crate) mod connection_limit;
pub(crate) mod connections;
pub(crate) mod forward;
pub(crate) mod hello;
pub(crate) mod receipts;
pub(crate) mod repeat;
pub(crate) mod side_channel;
mod timing;
