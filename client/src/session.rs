//! What a client and its clones remember between calls.
//!
//! - For request ids: the client's number, a counter, and an estimate of the group's clock.
//! - For reading its own writes: the token of the latest one.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::RETRY_WINDOW;
use crate::protocol::v1::{RequestId, Responses, Token};

#[derive(Default)]
struct Memory {
    /// The client's random number, from the first node that greeted it. 0 before that.
    client: u64,
    last_number: u64,
    /// The group time, and when a node said so.
    clock: Option<(u64, Instant)>,
    last_token: Option<Token>,
}

#[derive(Default)]
pub(crate) struct Session(Mutex<Memory>);

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

impl Session {
    /// Takes the group time and the client's number from a message of a pipeline.
    pub fn hear(&self, message: &Responses) {
        let mut memory = lock(&self.0);
        memory.clock = Some((message.time_ms, Instant::now()));
        if memory.client == 0 {
            memory.client = message.client;
        }
    }

    /// `time_ms` is the group time, if the master has just said that the estimate is off.
    pub fn new_id(&self, time_ms: Option<u64>) -> RequestId {
        let mut memory = lock(&self.0);
        let estimate = memory.clock.map(|(time_ms, at)| time_ms + at.elapsed().as_millis() as u64);
        let valid_until_ms = time_ms.or(estimate).unwrap_or(0) + RETRY_WINDOW.as_millis() as u64;
        memory.last_number += 1;
        RequestId { client: memory.client, number: memory.last_number, valid_until_ms, is_retry: false }
    }

    /// Keeps only the latest token. A read that waits for that write has also waited for every earlier one.
    pub fn note(&self, token: Token) {
        let last = &mut lock(&self.0).last_token;
        if last
            .is_none_or(|last| last.group != token.group || (last.term, last.vlsn) < (token.term, token.vlsn))
        {
            *last = Some(token);
        }
    }

    pub fn last_token(&self) -> Option<Token> {
        lock(&self.0).last_token
    }

    /// A pause of up to `most`, which differs for each client and attempt. It uses no source of randomness, so that
    /// the simulator can replay it.
    pub fn jitter(&self, most: Duration) -> Duration {
        let mut memory = lock(&self.0);
        memory.last_number += 1;
        let mixed = (memory.client ^ memory.last_number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        most.mul_f64((mixed >> 32) as f64 / f64::from(u32::MAX))
    }
}
