//! The commands that read and write records and databases. `get` and `del` share [`selection`].

pub mod compact;
pub mod db;
pub mod del;
pub mod get;
pub mod prepared;
pub mod put;
mod selection;
pub mod token;
pub mod txn;
pub mod watch;
