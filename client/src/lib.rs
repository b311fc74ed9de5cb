//! Matchpoint's public protocol, and a client that follows a group through failovers.
//!
//! ```no_run
//! use matchpoint_client::{Client, Error, Keys};
//!
//! async fn example() -> Result<(), Error> {
//!     let client = Client::new(["127.0.0.1:2379", "127.0.0.1:2381", "127.0.0.1:2383"])?;
//!     let users = &client.open_database("users").await?;
//!     users.put("ada/name", "Ada").await?;
//!
//!     client
//!         .transact(|txn| async move {
//!             let name = txn.get(users, "ada/name").await?.unwrap_or_default();
//!             txn.put(users, "ada/greeting", [b"Hello, ", &name[..]].concat()).await
//!         })
//!         .await?;
//!
//!     let mut cursor = users.scan(Keys::prefix("ada/"));
//!     while let Some(record) = cursor.next().await? {
//!         println!("{:?} is {:?}", record.key, record.value);
//!     }
//!     Ok(())
//! }
//! ```
//!
//! Start at [`Client`], [`Database`] and [`Transaction`]. [`Error`] says what each failure means for a write,
//! and the manual's page on transactions gives the exact guarantees.
//!
//! # Where things are in the source
//!
//! Each row uses only the rows below it.
//!
//! | Module | Job |
//! |---|---|
//! | `admin/` | An operator's calls: members, users, status, backups and dumps |
//! | `native/`, `etcd_api/` | The calls of the two APIs |
//! | `call.rs` | Makes a call on the selected node, with retries |
//! | `client.rs` | [`Client`] and its settings |
//! | `routing/` | The node selector: which node a call goes to |
//! | `retry/` | The retry driver: what is sent again, and for how long |
//! | `connection/` | The way to one node: TCP, TLS and logging in |
//! | `session.rs`, `error.rs` | What a client remembers between calls, and why a call failed |
//! | `protocol/`, `limits.rs` | The messages, and what a node accepts |

#![warn(missing_docs)]

mod admin;
mod call;
mod client;
mod connection;
mod error;
mod etcd_api;
pub mod limits;
mod native;
mod protocol;
mod retry;
mod routing;
mod session;

pub use admin::access::Allow;
pub use admin::backup::Backup;
pub use admin::dump::Dump;
pub use client::{Client, Consistency};
/// Exported because the node buffers its connections in the same way. It is not a stable interface.
#[doc(hidden)]
pub use connection::gathering::Gathering;
pub use connection::options::ConnectOptions;
pub use error::{Conflict, Error};
pub use etcd_api::watch::Watch;
pub use matchpoint_tls::Files as TlsFiles;
pub use native::batch::Batch;
pub use native::cursor::Cursor;
pub use native::database::Database;
pub use native::keys::Keys;
pub use native::sequence::Sequence;
pub use native::transaction::options::TransactionOptions;
pub use native::transaction::{State, Transaction};
#[doc(inline)]
pub use protocol::v1::{Durability, Isolation, LockMode, Position, Record, Token, TokenStatus};
pub use protocol::written::Written;
pub use protocol::{
    DEFAULT_DATABASE, DESCRIPTORS, READS_TOMBSTONES, REQUIRE_LEADER, SNAPSHOT_MAGIC, TOO_MANY_REQUESTS, etcd,
    login, prefix_range, trailer, v1,
};
pub use tonic::Code;
