//! What every service of the client port builds on. It imports nothing else of `server`.
//!
//! | File | Job |
//! |---|---|
//! | `backend` | The read path, the write path and the access rules of one run |
//! | `call` | The backend together with one caller |
//! | `cancellation` | Ending a long call when the node stops or loses its master |
//! | `chunked_body` | Sending a response that is produced in chunks |
//! | `messages` | Reading and writing the messages of a stream |
//! | `http` | Small helpers for HTTP |

mod backend;
mod call;
pub(super) mod cancellation;
pub(super) mod chunked_body;
pub(super) mod http;
pub(super) mod messages;

use std::sync::LazyLock;

use matchpoint_client::DESCRIPTORS;
use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use prost_reflect::DescriptorPool;
use tonic::{Response, Status};

pub(crate) use self::backend::Backend;
pub(crate) use self::call::CallContext;

/// The etcd release whose API is spoken. Clients choose features by it.
pub(super) const ETCD_VERSION: &str = "3.5.21";

/// A request up to this size is read, so that it gets etcd's error. A larger one is refused unread.
pub(super) const MAX_MESSAGE_BYTES: usize = 2 * MAX_TRANSACTION_BYTES;

/// The descriptors of every service and message of the client port.
pub(super) static DESCRIPTOR_POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).expect("the descriptors come from the build"));

/// What a gRPC handler returns.
pub(super) type Reply<T> = Result<Response<T>, Status>;
