//! One running member of a group: the sequencer, the read path and the client port.
//!
//! To run one inside your own program, start at [`Embedded`].

#![warn(missing_docs)]

mod access;
mod chunked;
mod config;
mod embedded;
mod error;
mod etcd;
mod eval;
mod native;
mod node;
mod node_tasks;
mod observe;
mod proto;
mod read;
mod run;
mod server;
mod side_channel;
mod start_error;
mod time;
mod txn;
mod watch;
mod write;

pub use config::Config;
pub use embedded::{Embedded, Role, Roles};
pub use matchpoint_replication::{
    Arrivals, Connection, Halt, Host, Listener, MAX_MEMBERS, Missing, Origin, OsHost, PROTOCOL, Peer,
    Recovered, RecoveryError, Survivor, Timers,
};
pub use matchpoint_tls::Files as TlsFiles;
pub use node::{CurrentMember, Environment, Node};
pub use observe::journal::{Journal, JournalRecord, SledJournal};
pub use server::ports::with_peer_tls;
pub use server::{describe_file, paths};
pub use start_error::StartError;
