//! Errors that go to the caller, and their form in each API.
//!
//! An error has a [`Kind`] and a detail that names its cause. etcd's clients get a gRPC status with etcd's exact
//! text, and the detail in a trailer. Native clients get a [`Failure`]. After any kind but
//! [`Kind::OutcomeUnknown`], a write has had no effect.
//!
//! An error that stops the node is a [`Halt`](matchpoint_replication::Halt), and no caller sees it.

use matchpoint_client::v1::{Failure, failure};
use matchpoint_client::{TOO_MANY_REQUESTS, login, trailer};
use matchpoint_replication::RequestPanicked;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

pub(crate) use crate::proto::Error;
pub(crate) use crate::proto::error::Kind;

impl Kind {
    pub fn because(self, detail: impl Into<String>) -> Error {
        Error { kind: self as i32, detail: detail.into(), time_ms: 0 }
    }

    /// etcd's code and message, where etcd has this error: its clients match on the exact text.
    fn status(self) -> (Code, Option<&'static str>) {
        let (code, message) = match self {
            Self::OutcomeUnknown | Self::ReadTimedOut => (Code::Unavailable, "etcdserver: request timed out"),
            Self::NoMaster => (Code::Unavailable, "etcdserver: no leader"),
            Self::Stopping => (Code::Unavailable, "etcdserver: server stopped"),
            Self::Busy | Self::Locked => (Code::ResourceExhausted, TOO_MANY_REQUESTS),
            Self::NoSpace => (Code::ResourceExhausted, "etcdserver: mvcc: database space exceeded"),
            Self::EmptyKey => (Code::InvalidArgument, "etcdserver: key is not provided"),
            Self::KeyNotFound => (Code::InvalidArgument, "etcdserver: key not found"),
            Self::ValueProvided => (Code::InvalidArgument, "etcdserver: value is provided"),
            Self::LeaseProvided => (Code::InvalidArgument, "etcdserver: lease is provided"),
            Self::LeaseNotFound => (Code::NotFound, "etcdserver: requested lease not found"),
            Self::TooManyOperations => {
                (Code::InvalidArgument, "etcdserver: too many operations in txn request")
            }
            Self::DuplicateKey => (Code::InvalidArgument, "etcdserver: duplicate key given in txn request"),
            Self::InvalidSort => (Code::InvalidArgument, "etcdserver: invalid sort option"),
            Self::Compacted => (Code::OutOfRange, "etcdserver: mvcc: required revision has been compacted"),
            Self::FutureRevision => {
                (Code::OutOfRange, "etcdserver: mvcc: required revision is a future revision")
            }
            Self::RequestTooLarge => (Code::InvalidArgument, "etcdserver: request is too large"),
            Self::LeaseExists => (Code::FailedPrecondition, "etcdserver: lease already exists"),
            Self::BadSuccessor => (Code::FailedPrecondition, "etcdserver: bad leader transferee"),
            Self::MemberNotFound => (Code::NotFound, "etcdserver: member not found"),
            Self::MemberExists => (Code::FailedPrecondition, "etcdserver: member ID already exist"),
            Self::AddressTaken => (Code::FailedPrecondition, "etcdserver: Peer URLs already exists"),
            Self::BadAddress => (Code::InvalidArgument, "etcdserver: given member URLs are invalid"),
            Self::CostsQuorum => (
                Code::FailedPrecondition,
                "etcdserver: re-configuration failed due to not enough started members",
            ),
            Self::VotesAlready => (Code::FailedPrecondition, "etcdserver: can only promote a learner member"),
            Self::NotCaughtUp => (
                Code::FailedPrecondition,
                "etcdserver: can only promote a learner member which is in sync with leader",
            ),
            Self::TtlTooLarge => (Code::OutOfRange, "etcdserver: too large lease TTL"),
            Self::NoUser => (Code::InvalidArgument, login::NO_USER),
            Self::BadToken => (Code::Unauthenticated, "etcdserver: invalid auth token"),
            Self::BadPassword => (Code::InvalidArgument, login::BAD_PASSWORD),
            Self::Denied => (Code::PermissionDenied, login::DENIED),
            Self::NotEnabled => (Code::FailedPrecondition, login::NOT_ENABLED),
            Self::NoRootUser => (Code::FailedPrecondition, "etcdserver: root user does not exist"),
            Self::NoRootRole => (Code::FailedPrecondition, "etcdserver: root user does not have root role"),
            Self::RootNeeded => (Code::InvalidArgument, "etcdserver: invalid auth management"),
            Self::UserExists => (Code::FailedPrecondition, "etcdserver: user name already exists"),
            Self::UserNotFound => (Code::FailedPrecondition, "etcdserver: user name not found"),
            Self::RoleExists => (Code::FailedPrecondition, "etcdserver: role name already exists"),
            Self::RoleNotFound => (Code::FailedPrecondition, "etcdserver: role name not found"),
            Self::RoleNotGranted => (Code::FailedPrecondition, "etcdserver: role is not granted to the user"),
            Self::PermissionNotGranted => {
                (Code::FailedPrecondition, "etcdserver: permission is not granted to the role")
            }
            Self::NoRole => (Code::InvalidArgument, "etcdserver: role name is empty"),
            Self::Corrupt => (Code::DataLoss, "etcdserver: corrupt cluster"),
            Self::SessionExpired => (Code::Unknown, "mutex: session is expired"),
            Self::NotLeader => (Code::Unknown, "election: not leader"),
            Self::NobodyLeads => (Code::Unknown, "election: no leader"),
            Self::LeaderKeyMissing => (Code::Unknown, "\"leader\" field must be provided"),
            Self::NotAdoptable
            | Self::MembersStay
            | Self::OldProtocol
            | Self::Conflict
            | Self::Deadlock
            | Self::TimedOut
            | Self::RolledBack
            | Self::IdOutOfTime
            | Self::Exists
            | Self::Exhausted
            | Self::NotCommitted
            | Self::TooFewReplicas => return (Code::FailedPrecondition, None),
            Self::InvalidCompare | Self::Invalid => return (Code::InvalidArgument, None),
            Self::NotFound => return (Code::NotFound, None),
            Self::Damaged => return (Code::Unavailable, None),
            Self::DataLost => return (Code::DataLoss, None),
            Self::ResponseTooLarge => return (Code::ResourceExhausted, None),
        };
        (code, Some(message))
    }

    fn native(self) -> failure::Code {
        use failure::Code;
        match self {
            Self::OutcomeUnknown => Code::OutcomeUnknown,
            Self::NoMaster | Self::Stopping | Self::Busy | Self::ReadTimedOut | Self::Damaged => {
                Code::Unavailable
            }
            Self::TooFewReplicas => Code::TooFewReplicas,
            Self::Conflict => Code::Conflict,
            Self::Deadlock => Code::Deadlock,
            Self::Locked => Code::Locked,
            Self::TimedOut => Code::TimedOut,
            Self::Compacted => Code::Compacted,
            Self::RolledBack => Code::RolledBack,
            Self::IdOutOfTime => Code::IdOutOfTime,
            Self::NotFound => Code::NotFound,
            Self::Exists => Code::Exists,
            Self::Exhausted => Code::Exhausted,
            Self::NoSpace => Code::NoSpace,
            Self::NotCommitted => Code::NotCommitted,
            Self::Denied => Code::Denied,
            Self::NoUser | Self::BadToken | Self::BadPassword => Code::Unauthenticated,
            _ => Code::Invalid,
        }
    }
}

impl Error {
    pub fn stopping() -> Self {
        Kind::Stopping.because("the node is stopping")
    }

    pub fn at(self, time_ms: u64) -> Self {
        Self { time_ms, ..self }
    }

    /// For a choice that is missing, or that a later release has added.
    pub fn unknown(what: &str) -> Self {
        Kind::Invalid.because(format!("{what} is missing, or of a kind that this release does not know"))
    }

    pub fn compacted(revision: u64, horizon: u64) -> Self {
        Kind::Compacted
            .because(format!("revision {revision} is compacted; the oldest that can be read is {horizon}"))
    }

    pub fn lost_locks() -> Self {
        Kind::Conflict.because("the transaction has lost its locks, with the master or its connection to it")
    }

    pub fn changed_rules() -> Self {
        Kind::Conflict.because("users or roles have changed since the transaction began")
    }

    pub fn no_lease(id: i64) -> Self {
        Kind::LeaseNotFound.because(format!("lease {id:x} does not exist"))
    }

    pub fn no_master() -> Self {
        Kind::NoMaster.because("it has no master; a majority of the group must be running")
    }
}

/// The work may have gone any distance before it panicked, so a write's outcome is unknown.
impl From<RequestPanicked> for Error {
    fn from(panicked: RequestPanicked) -> Self {
        Kind::OutcomeUnknown.because(panicked.to_string())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            code: error.kind().native().into(),
            time_ms: error.time_ms,
            message: error.detail,
            written: None,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let (code, message) = error.kind().status();
        let mut status = Self::new(code, message.unwrap_or(&error.detail));
        let outcome =
            if error.kind() == Kind::OutcomeUnknown { trailer::UNKNOWN } else { trailer::NOT_APPLIED };
        status.metadata_mut().insert(trailer::OUTCOME, MetadataValue::from_static(outcome));
        // A trailer holds only ASCII, and a name or a path may be anything.
        if let Ok(detail) = error.detail.replace(|c: char| !c.is_ascii() || c.is_ascii_control(), "?").parse()
        {
            status.metadata_mut().insert(trailer::DETAIL, detail);
        }
        status
    }
}
