//! The encodings that the other folders share.

pub(crate) mod batch;
pub(crate) mod codec;
pub(crate) mod database_id;
pub(crate) mod envelope;
