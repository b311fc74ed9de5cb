//! What a node accepts.

pub const MAX_KEY_BYTES: usize = 8 << 10;
pub const MAX_VALUE_BYTES: usize = 8 << 20;
/// Both for a transaction's encoded request and for the keys and values that it writes.
pub const MAX_TRANSACTION_BYTES: usize = 32 << 20;
/// Comparisons and operations, in both branches and at every depth.
pub const MAX_TRANSACTION_OPERATIONS: usize = 16_384;
/// The keys that a transaction looks at, over all its ranges. Each 256 bytes of a value that it compares
/// or sorts by count as one more.
pub const MAX_TRANSACTION_KEYS_READ: u64 = 4_000_000;
/// A transaction that holds no other has depth 1.
pub const MAX_TRANSACTION_DEPTH: usize = 32;
/// The keys and values in the response to a read.
pub const MAX_READ_RESPONSE_BYTES: usize = 512 << 20;
/// The keys and values in the response to a request that may write.
pub const MAX_WRITE_RESPONSE_BYTES: usize = 64 << 20;
/// A lease that is asked for with less gets this.
pub const MIN_LEASE_TTL_S: i64 = 2;
pub const MAX_LEASE_TTL_S: i64 = 9_000_000_000;
/// On one node, over all its streams. A call that waits for a lock or an election counts as two.
pub const MAX_WATCHES: usize = 250_000;
