//! Watches the log for the receipts of this node's forwarded calls.
//!
//! Each call has a ticket number, which the master logs as a receipt beside the call's effects. The state
//! machine reports every receipt that it applies. [`forward`](super::forward) says what follows from that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

type Awaited = Arc<Mutex<BTreeMap<u64, CancellationToken>>>;

/// The tickets of this node's forwarded calls, and whether the log has shown a receipt for each.
pub(crate) struct Receipts {
    next: AtomicU64,
    awaited: Awaited,
}

/// Watches for one receipt, until it is dropped.
pub(crate) struct Ticket {
    pub number: u64,
    /// Cancelled when the receipt is applied.
    pub redeemed: CancellationToken,
    awaited: Awaited,
}

impl Receipts {
    /// `first` is random. A clash with another node's ticket can only make an outcome unknown.
    pub fn new(first: u64) -> Self {
        Self { next: first.into(), awaited: Awaited::default() }
    }

    pub fn issue(&self) -> Ticket {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let redeemed = CancellationToken::new();
        let earlier = self.awaited.lock().insert(number, redeemed.clone());
        assert!(earlier.is_none(), "two calls under way have ticket {number}");
        Ticket { number, redeemed, awaited: self.awaited.clone() }
    }

    pub fn redeem(&self, numbers: &[u64]) {
        let awaited = self.awaited.lock();
        numbers.iter().filter_map(|number| awaited.get(number)).for_each(CancellationToken::cancel);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.awaited.lock().remove(&self.number);
    }
}
