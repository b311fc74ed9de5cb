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
