//! Limits on what one request may read and return.

use std::cell::Cell;

use crate::error::{Error, Kind};

/// Reading this much of a value takes about as long as looking at one key.
const VALUE_BYTES_PER_KEY: usize = 256;
/// Looking a key up from the tree's root takes about as long as scanning this many.
pub(super) const LOOK_UP_KEYS: u64 = 8;

pub(crate) struct Budget {
    max_response_bytes: usize,
    response_bytes: Cell<usize>,
    /// A lone range reads each key once, so it has no limit. A small transaction can read every key thousands
    /// of times, and all other writes wait while it does.
    pub(super) max_keys_read: u64,
    keys_read: Cell<u64>,
}

pub(crate) fn check_size(what: &str, bytes: usize, limit: usize) -> Result<(), Error> {
    if bytes > limit {
        return Err(
            Kind::RequestTooLarge.because(format!("{what} has {bytes} bytes, over the limit of {limit}"))
        );
    }
    Ok(())
}

impl Budget {
    pub fn new(max_response_bytes: usize) -> Self {
        Self { max_response_bytes, response_bytes: 0.into(), max_keys_read: u64::MAX, keys_read: 0.into() }
    }

    pub fn response_bytes(&self) -> usize {
        self.response_bytes.get()
    }

    /// Counts more of the response.
    pub fn respond_with_bytes(&self, more_bytes: usize) -> Result<(), Error> {
        self.response_bytes.update(|bytes| bytes + more_bytes);
        self.check_response_size(0)
    }

    /// Fails if the response could not take `more_bytes`, but does not count them.
    pub fn check_response_size(&self, more_bytes: usize) -> Result<(), Error> {
        let limit = self.max_response_bytes;
        if self.response_bytes() + more_bytes > limit {
            let detail =
                format!("the response would pass the limit of {limit} bytes; ask for fewer keys at a time");
            return Err(Kind::ResponseTooLarge.because(detail));
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn keys_read(&self) -> u64 {
        self.keys_read.get()
    }

    pub fn read_keys(&self, count: u64) -> Result<(), Error> {
        self.keys_read.update(|keys| keys + count);
        if self.keys_read.get() > self.max_keys_read {
            let detail = format!("the transaction reads more than {} keys; split it", self.max_keys_read);
            return Err(Kind::TooManyOperations.because(detail));
        }
        Ok(())
    }

    /// Counts a value that is read, but perhaps not returned.
    pub fn read_value(&self, value_bytes: usize) -> Result<(), Error> {
        self.read_keys((value_bytes / VALUE_BYTES_PER_KEY) as u64)
    }
}
