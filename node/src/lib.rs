//! One running member of a group: the sequencer, the read path and the client port.
//!
//! To run one inside your own program, start at [`Embedded`].

#![warn(missing_docs)]

mod api;
mod config;
mod consult;
mod embedded;
mod error;
mod expiry;
mod freshness;
mod gateway;
mod journal;
mod kv;
mod locks;
mod native;
mod node;
mod read;
mod retention;
mod run;
mod stream;
mod transaction;
mod watch;
mod write;

pub use api::describe_file;
pub use config::Config;
pub use embedded::{Embedded, Role, Roles};
pub use journal::{Journal, JournalRecord, SledJournal};
pub use matchpoint_replication::{
    Connection, Halt, Host, Listener, MAX_MEMBERS, Missing, OsHost, PROTOCOL, Peer, Recovered, RecoveryError,
    Survivor, Timers,
};
pub use node::{CurrentMember, Environment, Node, StartError};
