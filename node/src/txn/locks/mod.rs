//! Transactions' locks. They live in the master's memory, and end with its term.
//!
//! They exist so that contending transactions take turns instead of failing. Isolation does not rest on
//! them: a commit is validated all the same, and is refused if its locks have been lost.

mod holder;
mod table;

pub(crate) use self::holder::{Holder, serve};
pub(crate) use self::table::{Locks, Wait};
