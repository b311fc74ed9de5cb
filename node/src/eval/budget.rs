//! What one request may cost.

use std::cell::Cell;

use matchpoint_client::etcd::KeyValue;

use crate::error::{Error, Kind};

/// Reading this much of a value takes about as long as looking at one key.
const VALUE_BYTES_PER_KEY: usize = 256;

pub(crate) struct Budget {
    max_response_bytes: usize,
    response_bytes: Cell<usize>,
    /// A lone range reads each key once, but a small transaction can read them all thousands of times,
    /// and every other write waits while it does.
    pub max_keys_read: u64,
    keys_read: Cell<u64>,
}

/// What a pair costs beyond its key and value: the numbers, and the framing on the wire.
pub(crate) const PAIR_BYTES: usize = 64;

pub(crate) fn cost_bytes(pair: &KeyValue) -> usize {
    pair.key.len() + pair.value.len() + PAIR_BYTES
}

impl Budget {
    pub fn new(max_response_bytes: usize) -> Self {
        Self { max_response_bytes, response_bytes: 0.into(), max_keys_read: u64::MAX, keys_read: 0.into() }
    }

    pub fn response_bytes(&self) -> usize {
        self.response_bytes.get()
    }

    pub fn respond_with(&self, pair: &KeyValue) -> Result<(), Error> {
        self.respond_with_bytes(cost_bytes(pair))
    }

    pub fn respond_with_bytes(&self, more_bytes: usize) -> Result<(), Error> {
        self.response_bytes.update(|bytes| bytes + more_bytes);
        self.check_room(0)
    }

    pub fn check_room(&self, more_bytes: usize) -> Result<(), Error> {
        let limit = self.max_response_bytes;
        if self.response_bytes() + more_bytes > limit {
            let detail =
                format!("the response would pass the limit of {limit} bytes; ask for fewer keys at a time");
            return Err(Kind::ResponseTooLarge.because(detail));
        }
        Ok(())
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
