//! Encodings that several folders share. `docs/internals/format.md` gives the bytes.
//!
//! | File | What it holds |
//! |---|---|
//! | `codec` | Integers, varints and counted strings |
//! | `batch` | An entry's payload: the records of many transactions |
//! | `database_id` | The ids of key spaces |
//! | `envelope` | Magic, version and checksum, around a small file or a file's header |

pub(crate) mod batch;
pub(crate) mod checksum;
pub(crate) mod codec;
pub(crate) mod database_id;
pub(crate) mod envelope;
