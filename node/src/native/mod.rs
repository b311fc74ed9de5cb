//! What the writes of the native API mean to the sequencer. All but waiting for a lock is synchronous.
//!
//! This includes the master's half of transactions. Their other half, and all native reads, are in
//! [`crate::txn`].
//!
//! | Module | Job |
//! |---|---|
//! | [`check`] | Refuses a malformed request, without looking at the store |
//! | [`decide`](mod@decide) | Turns a write into its result and its effects, with the modules below |
//! | [`mutate`] | Put, delete, swap and add |
//! | [`database`], [`catalog`] | How a database's records lie in the tree; creating and dropping databases |
//! | [`sequence`] | Sequences |
//! | [`commit`] | Validates a transaction, and makes its changes |
//! | [`prepared`] | Two-phase commit |
//! | [`lock_table`] | Who holds and who waits for each lock |
//! | [`blockers`] | Whether a lock or a prepared transaction blocks a write |

mod blockers;
pub(crate) mod catalog;
mod check;
pub(crate) mod commit;
mod database;
mod decide;
mod lock_table;
pub(crate) mod mutate;
pub(crate) mod prepared;
mod sequence;

pub(crate) use self::blockers::Blockers;
pub(crate) use self::check::{
    check_database, check_key, check_mutations, check_name, check_range, check_span, check_write,
};
pub(crate) use self::database::{Database, quote};
pub(crate) use self::decide::decide;
pub(crate) use self::lock_table::{LockTable, Wait};
pub(crate) use crate::proto::NativeWrite;
