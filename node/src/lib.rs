//! One running member of a group: the sequencer, the read path and the client port.
//!
//! To run one inside your own program, start at [`Embedded`].

#![warn(missing_docs)]

mod access;
mod api;
mod config;
mod console;
mod consult;
mod embedded;
mod error;
mod expiry;
mod freshness;
mod gate;
mod gateway;
mod journal;
mod kv;
mod locks;
mod native;
mod node;
mod observe;
mod ports;
mod read;
mod retention;
mod run;
mod spans;
mod stream;
mod transaction;
mod watch;
mod write;

pub use api::describe_file;
pub use config::Config;
pub use embedded::{Embedded, Role, Roles};
pub use gate::paths;
pub use journal::{Journal, JournalRecord, SledJournal};
pub use matchpoint_replication::{
    Arrivals, Connection, Halt, Host, Listener, MAX_MEMBERS, Missing, Origin, OsHost, PROTOCOL, Peer,
    Recovered, RecoveryError, Survivor, Timers,
};
pub use matchpoint_tls::Files as TlsFiles;
pub use node::{CurrentMember, Environment, Node, StartError};
pub use ports::with_peer_tls;
