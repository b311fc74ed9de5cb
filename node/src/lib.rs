//! One running member of a Matchpoint group: its client port, its transactions, and the paths of reads and writes.
//!
//! To run a member inside your own program, start at [`Embedded`]. To run one that serves clients over the
//! network, as `matchpoint serve` does, start at [`Node`]. Both take a [`Config`].
//!
//! # Inside the crate
//!
//! No row imports from a row above it.
//!
//! | Module | Job |
//! |---|---|
//! | `startup` | Starting, restarting and stopping |
//! | `server` | gRPC and HTTP: the ports, admission, and the services of each API |
//! | `txn` | Interactive transactions, and native reads |
//! | `read`, `watch` | Reading this node's copy, and following its changes |
//! | `write` | The way of a write to the master, and the sequencer that decides it |
//! | `time` | Group time, expiry, and automatic compaction |
//! | `access` | Users, roles and permissions |
//! | `etcd`, `native` | What the requests of each API mean |
//! | `eval` | Evaluating a request against the store, for both APIs |
//! | `observe`, `chunked`, `side_channel` | Metrics and the journal; large responses; questions to other members |
//! | `damage`, `memory` | What a request does when it meets damage; the budget for what clients make a node hold |
//! | `config`, `error`, `proto` | Settings, errors and messages |

#![warn(missing_docs)]

mod access;
mod chunked;
mod config;
mod damage;
mod error;
mod etcd;
mod eval;
mod memory;
mod native;
mod observe;
mod proto;
mod read;
mod server;
mod side_channel;
mod startup;
mod time;
mod txn;
mod watch;
mod write;

pub use config::{Audience, Config, EtcdConfig, ExtraPort, StartError};
pub use matchpoint_replication::{
    Arrivals, Connection, Halt, Host, Listener, MAX_MEMBERS, Missing, Origin, OsHost, PROTOCOL, Peer,
    Recovered, RecoveryError, Survivor, Timers,
};
pub use matchpoint_tls::Files as TlsFiles;
pub use observe::journal::{Journal, JournalRecord, SledJournal};
pub use server::ports::with_peer_tls;
pub use server::{describe_file, paths};
pub use startup::{CurrentMember, Embedded, Environment, Node, Role, Roles};
