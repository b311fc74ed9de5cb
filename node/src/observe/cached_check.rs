//! Limits how often a check touches the disk.
//!
//! `/readyz` and `/metrics` need no login, so anyone can call them at any rate. However many callers
//! ask, a check runs at most once a second, and they share its result.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_replication::{Host, blocking};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

const MAX_AGE: Duration = Duration::from_secs(1);
/// A disk that takes this long over one operation counts as hung.
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// A check's last result, and when that check began.
pub(super) struct CachedCheck<T>(Arc<Mutex<Option<(Instant, T)>>>);

impl<T> Default for CachedCheck<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone + Send + 'static> CachedCheck<T> {
    /// Returns a recent result, or runs `check`. `None` if the disk does not answer in time.
    ///
    /// A check that hangs keeps the lock, so a hung disk costs one thread and not one for each caller.
    pub async fn get(&self, host: &dyn Host, check: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let result = async {
            let mut last = self.0.clone().lock_owned().await;
            let now = Instant::now();
            match last.as_ref().filter(|(at, _)| now - *at < MAX_AGE) {
                Some((_, result)) => result.clone(),
                None => blocking(host, move || last.insert((now, check())).1.clone()).await,
            }
        };
        timeout(DISK_TIMEOUT, result).await.ok()
    }
}
