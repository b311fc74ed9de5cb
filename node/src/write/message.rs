//! A write and its result. They are messages because replicas forward writes to the master.

use matchpoint_client::etcd::{LeaseGrantRequest, RequestOp, ResponseOp};
use matchpoint_client::v1::{AdoptRequest, Written};

use crate::access::{Amendment, Caller};
use crate::error::Error;
use crate::native::Native;

#[derive(Clone, PartialEq, prost::Oneof)]
pub(crate) enum Command {
    #[prost(message, tag = "1")]
    Operation(RequestOp),
    /// At this revision.
    #[prost(int64, tag = "2")]
    Compact(i64),
    /// With its id chosen, and its time to live in range.
    #[prost(message, tag = "3")]
    Grant(LeaseGrantRequest),
    #[prost(int64, tag = "4")]
    Renew(i64),
    #[prost(int64, tag = "5")]
    Revoke(i64),
    /// Logs the group time, and ends the leases and records whose time has come.
    #[prost(message, tag = "6")]
    Tick(()),
    #[prost(message, tag = "7")]
    Adopt(AdoptRequest),
    #[prost(message, tag = "8")]
    Native(Box<Native>),
    #[prost(message, tag = "10")]
    Amend(Box<Amendment>),
}

impl Command {
    pub fn native(&self) -> Option<&Native> {
        if let Self::Native(native) = self { Some(native) } else { None }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Write {
    #[prost(oneof = "Command", tags = "1, 2, 3, 4, 5, 6, 7, 8, 10")]
    pub command: Option<Command>,
    #[prost(message, required, tag = "9")]
    pub caller: Caller,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Done {
    /// For an operation.
    #[prost(message, optional, tag = "1")]
    pub response: Option<ResponseOp>,
    #[prost(uint64, tag = "2")]
    pub revision: u64,
    /// A node that has applied this entry shows all that the response does.
    #[prost(uint64, tag = "3")]
    pub vlsn: u64,
    /// For a grant or a renewal: the lease's time to live, or 0 if it has ended.
    #[prost(uint64, tag = "4")]
    pub ttl_s: u64,
    /// That entry's term.
    #[prost(uint64, tag = "5")]
    pub term: u64,
    /// For a native write, without its token.
    #[prost(message, optional, tag = "6")]
    pub written: Option<Written>,
    /// Whether that is the result of an earlier attempt.
    #[prost(bool, tag = "7")]
    pub is_replay: bool,
}

#[derive(Clone, PartialEq, prost::Oneof)]
#[expect(clippy::large_enum_variant, reason = "nearly every verdict is the large one")]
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
    /// As void, for a reason that may pass. If it does not, this is the error.
    #[prost(message, tag = "5")]
    Held(Error),
}

pub(super) const VOID: Verdict = Verdict::Void(());

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Reply {
    #[prost(oneof = "Verdict", tags = "1, 2, 3, 4, 5")]
    pub verdict: Option<Verdict>,
}

#[cfg(test)]
mod tests {
    use matchpoint_client::etcd::PutRequest;
    use matchpoint_client::etcd::request_op::Request;
    use prost::Message;

    use super::*;

    #[test]
    fn a_forwarded_write_may_be_garbage() {
        let put = RequestOp {
            request: Some(Request::RequestPut(PutRequest { key: "key".into(), ..Default::default() })),
        };
        let commands =
            [Command::Operation(put), Command::Native(Box::default()), Command::Amend(Box::default())];
        let caller = Caller::of_certificate(Some("ada".into()));
        let samples =
            commands.map(|command| Write { command: Some(command), caller: caller.clone() }.encode_to_vec());
        matchpoint_engine::feed_garbage!(&samples, |bytes| Write::decode(bytes).is_ok());
    }
}
