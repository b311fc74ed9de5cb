//! What every service of the client port builds on. It imports nothing else of `server`.
//!
//! | File | Job |
//! |---|---|
//! | `backend` | The read path, the write path and the access rules of one run |
//! | `call` | The backend together with one caller |
//! | `cancellation` | Ending a long call when the node stops or loses its master |
//! | `chunked_body` | Sending a response that is produced in chunks |
//! | `descriptors` | Describes the services and messages that are served |
//! | `messages` | Reading and writing the messages of a stream |
//! | `http` | Small helpers for HTTP |

mod backend;
mod call;
pub(super) mod cancellation;
pub(super) mod chunked_body;
mod descriptors;
pub(super) mod http;
pub(super) mod messages;

use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use tonic::{Response, Status};

pub(crate) use self::backend::Backend;
pub(crate) use self::call::CallContext;
pub(super) use self::descriptors::{DESCRIPTOR_POOL, DESCRIPTORS};

/// A request up to this size is read, so that it gets etcd's error. A larger one is refused unread.
pub(super) const MAX_MESSAGE_BYTES: usize = 2 * MAX_TRANSACTION_BYTES;

/// What a gRPC handler returns.
pub(super) type Reply<T> = Result<Response<T>, Status>;
