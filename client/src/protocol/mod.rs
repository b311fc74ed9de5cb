//! What goes over the wire: the code that `build.rs` generates from `proto/`, and the texts that both sides know.
//!
//! - [`codec`] encodes and decodes the messages.
//! - [`secrets`] keeps passwords and tokens out of their `Debug` output.
//! - [`written`] is the result of a write, as callers see it.

pub(crate) mod codec;
mod secrets;
pub(crate) mod written;

#[expect(missing_docs, reason = "a `.proto` file comments only on what a name leaves open")]
mod generated {
    pub mod mvccpb {
        tonic::include_proto!("mvccpb");
    }

    pub mod authpb {
        tonic::include_proto!("authpb");
    }

    pub mod etcdserverpb {
        tonic::include_proto!("etcdserverpb");
    }

    pub mod v3electionpb {
        tonic::include_proto!("v3electionpb");
    }

    pub mod v3lockpb {
        tonic::include_proto!("v3lockpb");
    }

    pub mod matchpoint {
        pub mod v1 {
            tonic::include_proto!("matchpoint.v1");
        }
    }
}

/// The messages and services of the etcd v3 API.
pub mod etcd {
    pub use super::generated::authpb::{Permission, UserAddOptions, permission};
    pub use super::generated::etcdserverpb::*;
    pub use super::generated::mvccpb::{Event, KeyValue, event};
    pub use super::generated::v3electionpb::*;
    pub use super::generated::v3lockpb::*;
}

/// The messages and services of `matchpoint.v1`.
pub mod v1 {
    pub use super::generated::matchpoint::v1::*;
}

/// Every `.proto` file of this crate, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The database that the etcd API sees. It always exists.
pub const DEFAULT_DATABASE: &str = "default";

/// The first bytes of the file that `Maintenance.Snapshot` gives. The last is its format version.
pub const SNAPSHOT_MAGIC: &[u8; 8] = b"MPTSNAP1";

/// A call with this metadata set to `true` fails, and a stream ends, while its node has no master.
pub const REQUIRE_LEADER: &str = "hasleader";

/// A call to `Backup.Take` has this metadata if its caller can read a listing with tombstones.
#[doc(hidden)]
pub const READS_TOMBSTONES: &str = "matchpoint-reads-tombstones";

/// etcd's message for a request that was turned away but may be sent again.
pub const TOO_MANY_REQUESTS: &str = "etcdserver: too many requests";

/// The metadata that holds a call's token, and etcd's messages about logging in.
pub mod login {
    /// Holds what `Authenticate` gave.
    pub const TOKEN: &str = "token";
    /// The caller has not logged in.
    pub const NO_USER: &str = "etcdserver: user name is empty";
    /// There is no such user, or the password is another.
    pub const BAD_PASSWORD: &str = "etcdserver: authentication failed, invalid user ID or password";
    /// The [detail](crate::trailer::DETAIL) with which a node that may be behind refuses a password.
    pub const DOUBTED: &str =
        "the user or the password is wrong, or is newer than this node, which has no master";
    /// Nobody has to log in.
    pub const NOT_ENABLED: &str = "etcdserver: authentication is not enabled";
    /// The user lacks a permission.
    pub const DENIED: &str = "etcdserver: permission denied";
}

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
    /// In the answer to `Admin.Health`: the kind of an alarm that stands, once for each.
    #[doc(hidden)]
    pub const ALARM: &str = "matchpoint-alarm";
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
