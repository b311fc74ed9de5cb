//! What the requests of both APIs are evaluated on. Everything here is synchronous, and may wait for the
//! disk.
//!
//! An [`Evaluation`] gives one request the store as of the write before it, and collects the request's
//! effects as log records. [`crate::etcd`] and [`crate::native`] say what each request does with it.
//!
//! | Module | Job |
//! |---|---|
//! | [`evaluation`] | The type itself, and how a request leaves all of its effects or none |
//! | [`records`] | Reading and writing records |
//! | [`leases`] | Granting, renewing and ending leases |
//! | [`compaction`] | Moving the horizon |
//! | [`tables`] | The store's own tables, such as the catalog |
//! | [`overlay`] | The master's writes that are not applied yet |
//! | [`bulk_deletes`] | Its range deletes, revocations and expiries |
//! | [`budget`] | What one request may read and return |
//! | [`keys`], [`spans`], [`span_map`] | Selections and sets of keys |

mod budget;
mod bulk_deletes;
mod compaction;
mod evaluation;
mod keys;
mod leases;
mod overlay;
mod records;
mod span_map;
pub(crate) mod spans;
mod tables;

pub(crate) use self::budget::check_size;
pub(crate) use self::compaction::automatic_floor;
pub(crate) use self::evaluation::{Abort, Evaluation, WriteBlockers};
pub(crate) use self::keys::{Keys, check_keys};
pub(crate) use self::overlay::{Found, Overlay};
pub(crate) use self::span_map::SpanMap;
pub(crate) use self::tables::decode;
