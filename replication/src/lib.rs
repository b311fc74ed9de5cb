//! Raft on the engine's one log. This is the only crate that names openraft's types, and none of
//! them reaches the disk or the wire.

mod admission;
mod belonging;
mod changes;
mod compare;
mod config;
mod connections;
mod consult;
mod crowding;
mod events;
#[cfg(test)]
mod examples;
mod feeder;
mod formation;
mod forward;
#[cfg(test)]
mod garbage;
mod healing;
mod hello;
mod host;
mod link;
mod listing;
mod lookout;
mod member;
mod muster;
mod peer;
mod reads;
mod recovery;
mod replicas;
mod restore;
mod roster;
mod routes;
mod seat;
mod service;
mod standing;
mod startup;
mod store;
mod succession;
mod tasks;
mod types;
mod upkeep;
mod vigil;
mod watchdog;
mod wire;

pub use admission::{Admitted, Place, Places, limit_connections};
pub use belonging::Refusal;
pub use changes::{Change, MAX_MEMBERS, MAX_VOTERS, Who};
pub use config::{Config, Timers};
pub use consult::Line;
pub use events::Event;
pub use forward::{Call, Forwarded, Unanswered};
pub use healing::{can_be_healed, heal};
pub use host::{Arrivals, Connection, Host, Listener, Origin, OsHost, blocking};
pub use listing::Listed;
pub use member::Member;
pub use peer::Peer;
pub use proto::Denial;
pub use proto::denial::Kind as DenialKind;
pub use recovery::{Missing, Recovered, RecoveryError, Survivor};
pub use replicas::{Feeder, revoke};
pub use seat::{ADDING, CHECKING_ACCESS, PROTOCOL};
pub use service::MAX_PEER_CONNECTIONS;
pub use standing::{Role, Standing};
pub use startup::{Outputs, StartError};
pub use succession::{DEFAULT_PRIORITY, TransferError};
pub use tasks::{Halt, Tasks};

mod proto {
    tonic::include_proto!("matchpoint.peer.v1");
}
