//! The connections between members.

pub(crate) mod address_book;
pub(crate) mod connection_limit;
pub(crate) mod connections;
pub(crate) mod forward;
pub(crate) mod side_channel;
