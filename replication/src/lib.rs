//! Raft on the engine's one log. This is the only crate that names openraft's types, and none of
//! them reaches the disk or the wire.
//!
//! Start at [`Member`], which is one node of a group. The modules are listed from the top down, and each
//! imports only from the rows below it:
//!
//! | Module | Job |
//! |---|---|
//! | `startup`, `server` | Builds a member and spawns its tasks; answers the other members |
//! | `member` | The interface for the layers above |
//! | `network`, `maintenance` | openraft's calls to other members; checkpoints, cleaning and purging |
//! | `repair/` | Finds damage, and replaces lost data: scrub, network restore, rejoin, `recover` |
//! | `election/` | Who may stand, failure detection, and a master's hand-over |
//! | `membership/` | Forming a group, joining it, and changing its members |
//! | `feeder/` | The master's stream of entries to each replica, and backpressure |
//! | `raft/` | openraft's storage and types, read-index rounds, and quorums |
//! | `transport/` | Connections, the address book, forwarded writes and side channels |
//! | `runtime/` | The machine, tasks, errors, events and alarms |
//! | `config/` | Settings, peer addresses and protocol versions |
//!
//! Every message between members is defined in `proto/peer.proto`.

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
pub use config::protocol::{ADDING, CHECKING_ACCESS, PROTOCOL, REPLACING_ETCD};
pub use config::{Config, DEFAULT_PRIORITY, Timers};
pub use election::transfer::TransferError;
pub use feeder::progress::revoke;
pub use member::Member;
pub use membership::changes::{Change, MAX_MEMBERS, MAX_VOTERS, Who};
pub use membership::listing::Listed;
pub use proto::Denial;
pub use proto::denial::Kind as DenialKind;
#[doc(hidden)]
pub use raft::quorum::{is_majority, majority_of};
pub use raft::status::Role;
pub use repair::force_new_group::{Missing, Recovered, RecoveryError, Survivor};
#[doc(hidden)]
pub use repair::ledger::DamageReport;
pub use repair::rejoin::{can_be_healed, heal};
#[doc(hidden)]
pub use repair::stopped::{Healed, StopReason, can_be_repaired};
#[doc(hidden)]
pub use runtime::alarms::{Alarm, AlarmChange, AlarmKind};
pub use runtime::errors::{Halt, Refusal, StartError};
pub use runtime::events::Event;
#[doc(hidden)]
pub use runtime::host::WakeCaller;
pub use runtime::host::{Arrivals, Connection, Host, Listener, Observation, Origin, blocking};
pub use runtime::os_host::OsHost;
pub use runtime::tasks::Tasks;
#[doc(hidden)]
pub use runtime::tasks::{RequestPanicked, catch_request_panic};
pub use server::MAX_PEER_CONNECTIONS;
pub use startup::Outputs;
#[doc(hidden)]
pub use startup::repair_or_rejoin;
pub use transport::connection_limit::{Admitted, limit_connections};
pub use transport::forward::{Call, Forwarded, Unanswered};

// These types are also exported under the names that an earlier release gave them.
#[doc(hidden)]
pub use feeder::progress::{FeederProgress, FeederProgress as Feeder};
#[doc(hidden)]
pub use raft::status::{MemberStatus, MemberStatus as Standing};
#[doc(hidden)]
pub use transport::connection_limit::{
    ConnectionLimit, ConnectionLimit as Places, ConnectionPermit, ConnectionPermit as Place,
};
#[doc(hidden)]
pub use transport::side_channel::{SideChannel, SideChannel as Line};

mod proto {
    tonic::include_proto!("matchpoint.peer.v1");
}
