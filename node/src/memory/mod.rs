//! The one budget for the memory that clients can make a node hold: their requests, responses and streams.
//!
//! Each connection has an [`Account`], and may hold no more than the budget still has free. So one connection gets
//! at most half of the budget, and `n` that take all they can leave one part in `n + 1` to the rest. A connection may
//! also hold [`OWN_BYTES`] whatever the others do, which is enough for small calls and for a slow stream.
//!
//! Work that would allocate asks first, and is refused or waits. What exists already, such as an encoded response,
//! is charged without asking. That may overdraw an account, which then starts nothing more.
//!
//! A call in which a replica forwards writes has an account too. [`decoded_size`] says what a request weighs.

pub(crate) mod decoded_size;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use crate::error::{Error, Kind};

/// How long a call waits for room before it is refused.
pub(crate) const ROOM_TIMEOUT: Duration = Duration::from_secs(2);
const OWN_BYTES: usize = 128 << 10;
/// Of the 32 large reads that a node runs at once, one connection gets no more than this many.
const MAX_LARGE_READS: usize = 24;
/// Only a node that is short of memory has waiters, so they simply look again, less and less often.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct MemoryBudget {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

impl MemoryBudget {
    pub fn new(limit_bytes: u64) -> Arc<Self> {
        let limit_bytes = usize::try_from(limit_bytes).unwrap_or(usize::MAX);
        Arc::new(Self { limit_bytes, used_bytes: 0.into() })
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Ordering::Relaxed)
    }

    pub fn open_account(self: &Arc<Self>) -> Account {
        let large_reads = Arc::new(Semaphore::new(MAX_LARGE_READS));
        let spare_chunk = Arc::new(Semaphore::new(1));
        Account(Arc::new(Holdings { budget: self.clone(), bytes: 0.into(), large_reads, spare_chunk }))
    }
}

struct Holdings {
    budget: Arc<MemoryBudget>,
    bytes: AtomicUsize,
    large_reads: Arc<Semaphore>,
    spare_chunk: Arc<Semaphore>,
}

/// One connection's part of a budget. The default has no limit, and is for the node's own work.
#[derive(Clone)]
pub(crate) struct Account(Arc<Holdings>);

impl Default for Account {
    fn default() -> Self {
        MemoryBudget::new(u64::MAX).open_account()
    }
}

pub(crate) fn out_of_memory() -> Error {
    Kind::Busy.because("the connection has reached its limit of memory, which is a share of --client-memory")
}

impl Account {
    /// How much more it may take now.
    pub fn room_bytes(&self) -> usize {
        let Holdings { budget, bytes, .. } = &*self.0;
        let held_bytes = bytes.load(Ordering::Relaxed);
        let free_bytes = budget.limit_bytes.saturating_sub(budget.used_bytes());
        (free_bytes.saturating_sub(held_bytes) / 2).max(OWN_BYTES.saturating_sub(held_bytes))
    }

    /// The most that one request, response or sort may ask for. More might never fit.
    pub fn max_bytes(&self) -> usize {
        (self.0.budget.limit_bytes / 3).max(OWN_BYTES / 2)
    }

    pub fn large_reads(&self) -> &Arc<Semaphore> {
        &self.0.large_reads
    }

    /// For a response that is about to be sent, which charges it.
    pub fn require_room(&self, bytes: usize) -> Result<(), Error> {
        if bytes <= self.room_bytes() { Ok(()) } else { Err(out_of_memory()) }
    }

    async fn wait_for_room(&self, bytes: usize) {
        let mut pause = FIRST_PAUSE;
        while bytes > self.room_bytes() {
            Box::pin(sleep(pause)).await;
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }

    /// Takes `bytes` whether or not there is room.
    pub fn charge(&self, bytes: usize) -> Reservation {
        let mut reservation = Reservation { account: self.clone(), bytes: 0, _spare: None };
        reservation.resize(bytes);
        reservation
    }

    pub fn try_reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        self.require_room(bytes).map(|()| self.charge(bytes))
    }

    /// Waits for room until `deadline`.
    pub async fn reserve(&self, bytes: usize, deadline: Instant) -> Result<Reservation, Error> {
        if bytes > self.room_bytes() {
            let waiting = Box::pin(tokio::time::timeout_at(deadline, self.wait_for_room(bytes)));
            waiting.await.map_err(|_| out_of_memory())?;
        }
        Ok(self.charge(bytes))
    }

    /// Waits, with no limit, until a stream may make a chunk of `bytes`.
    ///
    /// Idle streams can fill an account, and give nothing back. So a connection may always have one chunk under way,
    /// and only a client that does not take that one waits for ever.
    pub async fn reserve_chunk(&self, bytes: usize) -> Reservation {
        let spare = tokio::select! {
            biased;
            () = self.wait_for_room(bytes) => None,
            spare = self.0.spare_chunk.clone().acquire_owned() => spare.ok(),
        };
        let mut reservation = self.charge(bytes);
        reservation._spare = spare;
        reservation
    }

    pub fn hold(&self, bytes: Bytes) -> Bytes {
        self.charge(0).hold(bytes)
    }
}

struct Held {
    bytes: Bytes,
    _memory: Reservation,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Memory that counts against an account until this is dropped.
pub(crate) struct Reservation {
    account: Account,
    bytes: usize,
    _spare: Option<OwnedSemaphorePermit>,
}

impl Reservation {
    /// Becomes the charge for `bytes`, and lasts for as long as anything holds a part of the result.
    pub fn hold(mut self, bytes: Bytes) -> Bytes {
        self.resize(bytes.len());
        Bytes::from_owner(Held { _memory: self, bytes })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    /// Grows whether or not there is room.
    pub fn resize(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            let Holdings { budget, bytes: held_bytes, .. } = &*self.account.0;
            // An atomic addition wraps, so this subtracts too.
            held_bytes.fetch_add(change, Ordering::Relaxed);
            budget.used_bytes.fetch_add(change, Ordering::Relaxed);
        }
    }

    pub fn try_resize(&mut self, bytes: usize) -> Result<(), Error> {
        self.account.require_room(bytes.saturating_sub(self.bytes)).map(|()| self.resize(bytes))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn greedy_connections_always_leave_a_share_for_one_more() {
        for count in [1, 2, 9] {
            let budget = MemoryBudget::new(1000 * MIB as u64);
            let accounts: Vec<_> = (0..count).map(|_| budget.open_account()).collect();
            let turns = accounts.iter().cycle().take(count * 1000);
            let held: Vec<_> = turns.filter_map(|account| account.try_reserve(MIB).ok()).collect();
            assert_eq!(held.len(), 1000 / (count + 1) * count);
            assert!(budget.open_account().room_bytes() >= 1000 * MIB / (count + 1) / 2);
            drop(held);
            assert_eq!(budget.used_bytes(), 0);
        }
    }

    #[test]
    fn an_overdrawn_budget_stops_its_debtor_and_leaves_the_others_their_own_bytes() {
        let budget = MemoryBudget::new(MIB as u64);
        let (debtor, other) = (budget.open_account(), budget.open_account());
        let part = debtor.hold(vec![0; 2 * MIB].into()).slice(..1);
        assert_eq!((debtor.room_bytes(), other.room_bytes()), (0, OWN_BYTES));
        drop(part);
        assert_eq!(debtor.room_bytes(), MIB / 2);
    }

    #[tokio::test]
    async fn a_full_account_sends_one_chunk_at_a_time() {
        let account = MemoryBudget::new(4 * MIB as u64).open_account();
        let _idle_streams = account.charge(2 * MIB);
        let first = account.reserve_chunk(100).now_or_never().unwrap().hold("chunk".into());
        assert!(account.reserve_chunk(100).now_or_never().is_none());
        drop(first);
        assert!(account.reserve_chunk(100).now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_ends_with_room_or_at_its_deadline() {
        let account = MemoryBudget::new(4 * MIB as u64).open_account();
        let first = account.charge(2 * MIB);
        let soon = || Instant::now() + Duration::from_secs(5);
        assert_eq!(account.reserve(MIB, soon()).await.err().map(|error| error.kind()), Some(Kind::Busy));
        let release = async {
            sleep(Duration::from_secs(3)).await;
            drop(first);
        };
        assert!(tokio::join!(account.reserve(MIB, soon()), release).0.is_ok());
    }
}
