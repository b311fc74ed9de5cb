//! Why a node did not start, or stopped by itself.

use std::io;

use matchpoint_replication::{self as replication, MAX_VOTERS, PROTOCOL};

/// Why a node did not start, or stopped by itself. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum StartError {
    #[error(
        "--peers names {names}, but not this node, {name}; add {name}=HOST:PORT to it, or correct --name"
    )]
    NotAPeer { name: String, names: String },
    #[error("--peers has {0} twice; give each member one name and an address of its own")]
    Repeated(String),
    #[error(
        "--peer-advertise is {advertised}, but --peers gives this node {listed}; make them the same, or leave --peer-advertise out"
    )]
    TwoPeerAddresses { advertised: String, listed: String },
    #[error("{address} is already in use; stop the process that listens there, or choose another {flag}")]
    AddressInUse { flag: &'static str, address: String },
    #[error("cannot listen on {address}: {cause}; give {flag} an address of this machine")]
    Listen { flag: &'static str, address: String, cause: io::Error },
    #[error(
        "{0}; no other member can heal this node, so keep the directory, and restore a backup into another, \
         such as one that `matchpoint salvage` makes of it"
    )]
    Damaged(String),
    #[error("with --priority 0 a group of one would have no master; leave the flag out")]
    NoMaster,
    #[error("a group's first members all vote; start a read replica with --join")]
    FoundingReadReplica,
    #[error("a group has at most {MAX_VOTERS} voters; give --peers no more, and let read replicas --join")]
    TooManyFounders,
    #[error("this release has no protocol {0}; give --protocol a number from 1 to {PROTOCOL}")]
    UnknownProtocol(u32),
    #[error(
        "the group cannot reach this node at {0:?}; give --peer-advertise the address that it should use"
    )]
    Unreachable(String),
    #[error("TLS needs the node's own certificate; give --tls-ca, --tls-cert and --tls-key")]
    NoCertificate,
    #[error(transparent)]
    Tls(#[from] matchpoint_tls::FileError),
    #[error(transparent)]
    Member(#[from] replication::StartError),
}
