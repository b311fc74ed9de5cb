//! Matchpoint's public protocol, and a client that follows a group through failovers.

mod client;
mod error;
pub mod limits;

pub use client::{Backup, Client, Dump};
pub use error::Error;

mod generated {
    pub mod mvccpb {
        tonic::include_proto!("mvccpb");
    }

    pub mod etcdserverpb {
        tonic::include_proto!("etcdserverpb");
    }
}

/// The messages and services of the etcd v3 API.
pub mod etcd {
    pub use crate::generated::etcdserverpb::*;
    pub use crate::generated::mvccpb::KeyValue;
}

/// The messages and services of `matchpoint.v1`.
pub mod v1 {
    tonic::include_proto!("matchpoint.v1");
}

/// etcd's message for a request that was turned away but may be sent again.
pub const TOO_MANY_REQUESTS: &str = "etcdserver: too many requests";

/// What an error says beyond etcd's fixed code and message.
pub mod trailer {
    /// [`NOT_APPLIED`] or [`UNKNOWN`].
    pub const OUTCOME: &str = "matchpoint-outcome";
    /// The request had no effect, and never will.
    pub const NOT_APPLIED: &str = "not-applied";
    /// The request may have taken effect, or may yet.
    pub const UNKNOWN: &str = "unknown";
    /// A sentence that names the cause.
    pub const DETAIL: &str = "matchpoint-detail";
}

/// The `key` and `range_end` that select every key that starts with `prefix`.
pub fn prefix_range(prefix: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let end = match prefix.iter().rposition(|&byte| byte != 0xff) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0],
    };
    (if prefix.is_empty() { vec![0] } else { prefix.to_vec() }, end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_range_ends_after_the_last_key_with_the_prefix() {
        assert_eq!(prefix_range(b"ab"), (b"ab".to_vec(), b"ac".to_vec()));
        assert_eq!(prefix_range(b"a\xff"), (b"a\xff".to_vec(), b"b".to_vec()));
        assert_eq!(prefix_range(b"\xff"), (b"\xff".to_vec(), vec![0]));
        assert_eq!(prefix_range(b""), (vec![0], vec![0]));
    }
}
