//! What a node accepts.

use std::time::Duration;

/// The size of a key. In a database with duplicates, of the key and its value together.
pub const MAX_KEY_BYTES: usize = 8 << 10;
/// The size of one value.
pub const MAX_VALUE_BYTES: usize = 8 << 20;
/// The size of a transaction's encoded request, and also of the keys and values that it writes.
pub const MAX_TRANSACTION_BYTES: usize = 32 << 20;
/// The comparisons and operations of an etcd `Txn`, in both branches and at every depth.
pub const MAX_TRANSACTION_OPERATIONS: usize = 16_384;
/// The keys that a transaction looks at, over all its ranges. Each 256 bytes of a value that it compares
/// or sorts by count as one more.
pub const MAX_TRANSACTION_KEYS_READ: u64 = 4_000_000;
/// How deeply an etcd `Txn` may nest. One that holds no other has depth 1.
pub const MAX_TRANSACTION_DEPTH: usize = 32;
/// The keys and values in the response to a read.
pub const MAX_READ_RESPONSE_BYTES: usize = 512 << 20;
/// The keys and values in the response to a request that may write.
pub const MAX_WRITE_RESPONSE_BYTES: usize = 64 << 20;
/// A lease's shortest time to live, in seconds. One that is asked for with less gets this.
pub const MIN_LEASE_TTL_S: i64 = 2;
/// A lease's longest time to live, in seconds, as in etcd.
pub const MAX_LEASE_TTL_S: i64 = 9_000_000_000;
/// The watches on one node, over all its streams. A call that waits for a lock or an election counts as two.
pub const MAX_WATCHES: usize = 250_000;
/// A record's longest time to live: 100 years.
pub const MAX_TTL: Duration = Duration::from_secs(100 * 31_557_600);
/// The size of the name of a database, a sequence, a transaction or a savepoint, and of a global id.
pub const MAX_NAME_BYTES: usize = 256;
/// The databases of a group, beside the default one.
pub const MAX_DATABASES: usize = 10_000;
/// The reads, writes, locks and savepoints of an interactive transaction.
pub const MAX_TRANSACTION_ITEMS: usize = 100_000;
/// The time-out of an interactive transaction that sets none.
pub const DEFAULT_TRANSACTION_TIMEOUT: Duration = Duration::from_secs(30);
/// The lock time-out of an interactive transaction that sets none.
pub const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest time-out of a transaction, and its longest lock time-out.
pub const MAX_TRANSACTION_TIMEOUT: Duration = Duration::from_secs(60 * 60);
/// The interactive transactions that are open on one node.
pub const MAX_OPEN_TRANSACTIONS: usize = 10_000;
/// The size of what the open transactions of one connection have read and written, at the default `--client-memory`.
/// Its other calls count too, and other connections that hold much leave it less.
pub const MAX_OPEN_TRANSACTION_BYTES: usize = 512 << 20;
/// The keys and databases that are locked in a group.
pub const MAX_LOCKS: usize = 1_000_000;
/// The transactions that are prepared in a group.
pub const MAX_PREPARED: usize = 1024;
/// The size of the keys that all prepared transactions have read and will write.
pub const MAX_PREPARED_CLAIM_BYTES: usize = 64 << 20;
/// The cursors on one node, outside transactions.
pub const MAX_CURSORS: usize = 1024;
/// The pipelines on one node. The Rust client uses one or two.
pub const MAX_PIPELINES: usize = 10_000;
/// The unanswered requests of one pipeline. Each 16 KiB of a request count as one more. Further ones wait.
pub const MAX_PIPELINED_REQUESTS: usize = 4096;
/// How far ahead of the group time a request's id may be valid.
pub const MAX_REQUEST_ID_LIFE: Duration = Duration::from_secs(10 * 60);
/// As [`MAX_REQUEST_ID_LIFE`], for a request that is sent again.
///
/// A new master leaves out the time for which the group was idle,
/// so an id that its predecessor took can be far ahead.
pub const MAX_RETRIED_ID_LIFE: Duration = Duration::from_secs(366 * 24 * 60 * 60);
/// How long the Rust client's request ids are valid, and so how long it can send a write again.
pub const RETRY_WINDOW: Duration = Duration::from_secs(60);
/// The calls and streams on one node, over all its connections. The public ones have a limit of their own.
pub const MAX_CALLS: usize = 65_536;
/// The calls on one node that need no log-in.
pub const MAX_PUBLIC_CALLS: usize = 16_384;
/// The memory for the requests of one connection, on the same terms as [`MAX_OPEN_TRANSACTION_BYTES`]. One request
/// takes at most half of this.
pub const MAX_INTAKE_BYTES: usize = 512 << 20;
/// The size of a password.
pub const MAX_PASSWORD_BYTES: usize = 1024;
/// The size of all the users, roles and permissions of a group, as they are stored. A user takes about 130 bytes.
pub const MAX_ACCESS_BYTES: usize = 1 << 20;
/// The roles of one user.
pub const MAX_ROLES: usize = 64;
/// How long a log-in's token can start new calls. The Rust client then logs in again.
pub const TOKEN_LIFE: Duration = Duration::from_secs(8 * 60 * 60);
