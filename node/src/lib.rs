//! One running member of a group: the sequencer, the read path and the client port.

mod api;
mod error;
mod expiry;
mod gateway;
mod journal;
mod kv;
mod node;
mod read;
mod retention;
mod run;
mod stream;
mod watch;
mod write;

pub use api::describe_file;
pub use journal::{Journal, JournalRecord, SledJournal};
pub use matchpoint_replication::{Connection, Halt, Host, Listener, OsHost, Peer, Timers};
pub use node::{Config, CurrentMember, Environment, Node, StartError};
