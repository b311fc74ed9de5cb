//! Raft on the engine's one log. This is the only crate that names openraft's types, and none of
//! them reaches the disk or the wire.

mod addresses;
mod admission;
mod compare;
mod config;
mod connections;
mod consult;
mod crowding;
mod events;
mod feeder;
mod formation;
mod forward;
mod healing;
mod host;
mod link;
mod member;
mod reads;
mod replicas;
mod restore;
mod roster;
mod routes;
mod service;
mod standing;
mod startup;
mod store;
mod succession;
mod tasks;
mod types;
mod upkeep;
mod vigil;
mod wire;

pub use addresses::Listed;
pub use admission::limit_connections;
pub use config::{Config, Peer, Timers};
pub use consult::Line;
pub use events::Event;
pub use formation::Refusal;
pub use forward::{Call, Forwarded, Unanswered};
pub use healing::heal;
pub use host::{Connection, Host, Listener, OsHost, blocking};
pub use member::Member;
pub use replicas::revoke;
pub use service::MAX_PEER_CONNECTIONS;
pub use standing::{Role, Standing};
pub use startup::{Outputs, StartError};
pub use succession::{DEFAULT_PRIORITY, TransferError};
pub use tasks::{Halt, Tasks};

mod proto {
    tonic::include_proto!("matchpoint.peer.v1");
}
