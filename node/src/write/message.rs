//! What the write path does with a write and its result. The messages themselves are in `proto/write.proto`.

use crate::proto::NativeWrite;
pub(super) use crate::proto::write_reply::Verdict;
pub(crate) use crate::proto::write_request::Command;

impl Command {
    pub fn native(&self) -> Option<&NativeWrite> {
        if let Self::Native(native) = self { Some(native) } else { None }
    }
}

pub(super) const VOID: Verdict = Verdict::Void(());

#[cfg(test)]
mod tests {
    use matchpoint_client::etcd::request_op::Request;
    use matchpoint_client::etcd::{PutRequest, RequestOp};
    use prost::Message;

    use super::*;
    use crate::proto::{Caller, WriteRequest};

    #[test]
    fn a_forwarded_write_may_be_garbage() {
        let put = RequestOp {
            request: Some(Request::RequestPut(PutRequest { key: "key".into(), ..Default::default() })),
        };
        let commands =
            [Command::Operation(put), Command::Native(Box::default()), Command::Amend(Box::default())];
        let caller = Caller::of_certificate(Some("ada".into()));
        let samples = commands.map(|command| {
            WriteRequest { command: Some(command), caller: caller.clone(), max_response_bytes: 1 }
                .encode_to_vec()
        });
        matchpoint_engine::feed_garbage!(&samples, |bytes| WriteRequest::decode(bytes).is_ok());
    }
}
