//! A write and its result. They are messages because replicas forward writes to the master.

use matchpoint_client::etcd::{RequestOp, ResponseOp};

use crate::error::Error;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Write {
    /// Absent for a compaction.
    #[prost(message, optional, tag = "1")]
    pub operation: Option<RequestOp>,
    #[prost(int64, optional, tag = "2")]
    pub compact_revision: Option<i64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Done {
    /// Absent for a compaction.
    #[prost(message, optional, tag = "1")]
    pub response: Option<ResponseOp>,
    #[prost(uint64, tag = "2")]
    pub revision: u64,
    /// A node that has applied this entry shows all that the response does.
    #[prost(uint64, tag = "3")]
    pub vlsn: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum Verdict {
    #[prost(message, tag = "1")]
    Done(Done),
    #[prost(message, tag = "2")]
    Refused(Error),
    /// The write had no effect and never will, so it may be offered again.
    #[prost(message, tag = "3")]
    Void(()),
    /// As void, because the disk has no room until the cleaner has made some.
    #[prost(message, tag = "4")]
    Later(()),
}

pub(super) const VOID: Verdict = Verdict::Void(());

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Reply {
    #[prost(oneof = "Verdict", tags = "1, 2, 3, 4")]
    pub verdict: Option<Verdict>,
}
