//! Raft on the engine's one log. This is the only crate that names openraft's types, and none of
//! them reaches the disk or the wire.

mod config;
mod election;
mod feeder;
mod maintenance;
mod member;
mod membership;
mod network;
mod raft;
mod repair;
mod runtime;
mod server;
mod startup;
#[cfg(test)]
mod testing;
mod transport;

pub use config::peer::Peer;
pub use config::{Config, Timers};
pub use election::status::Role;
pub use election::transfer::{DEFAULT_PRIORITY, TransferError};
pub use feeder::progress::revoke;
pub use member::Member;
pub use membership::changes::{Change, MAX_MEMBERS, MAX_VOTERS, Who};
pub use membership::identity_check::Refusal;
pub use membership::listing::Listed;
pub use proto::Denial;
pub use proto::denial::Kind as DenialKind;
pub use raft::members::{ADDING, CHECKING_ACCESS, PROTOCOL};
pub use repair::force_new_group::{Missing, Recovered, RecoveryError, Survivor};
pub use repair::rejoin::{can_be_healed, heal};
pub use runtime::events::Event;
pub use runtime::host::{Arrivals, Connection, Host, Listener, Origin, OsHost, blocking};
pub use runtime::tasks::{Halt, Tasks};
#[doc(hidden)]
pub use runtime::tasks::{RequestPanicked, catch_request_panic};
pub use server::MAX_PEER_CONNECTIONS;
pub use startup::{Outputs, StartError};
pub use transport::connection_limit::{Admitted, limit_connections};
pub use transport::forward::{Call, Forwarded, Unanswered};

// These types are also exported under the names that an earlier release gave them.
#[doc(hidden)]
pub use election::status::{MemberStatus, MemberStatus as Standing};
#[doc(hidden)]
pub use feeder::progress::{FeederProgress, FeederProgress as Feeder};
#[doc(hidden)]
pub use transport::connection_limit::{
    ConnectionLimit, ConnectionLimit as Places, ConnectionPermit, ConnectionPermit as Place,
};
#[doc(hidden)]
pub use transport::side_channel::{SideChannel, SideChannel as Line};

mod proto {
    tonic::include_proto!("matchpoint.peer.v1");
}
