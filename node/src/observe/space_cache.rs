//! Looks at the disk for callers who need no log-in, so however many ask, there is one look a second.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Space;
use matchpoint_replication::{Host, blocking};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::server::Api;

const MAX_AGE: Duration = Duration::from_secs(1);
/// A disk that takes this long over one operation counts as hung.
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// A job's last result, and when it began.
struct Recent<T>(Arc<Mutex<Option<(Instant, T)>>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone + Send + 'static> Recent<T> {
    /// `None` if the disk does not answer. A job that hangs keeps the turn, so no other joins it.
    async fn get(&self, host: &dyn Host, job: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let look = async {
            let (mut last, now) = (self.0.clone().lock_owned().await, Instant::now());
            match last.as_ref().filter(|(at, _)| now - *at < MAX_AGE) {
                Some((_, result)) => result.clone(),
                None => blocking(host, move || last.insert((now, job())).1.clone()).await,
            }
        };
        timeout(DISK_TIMEOUT, look).await.ok()
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    space: Recent<Option<Arc<Space>>>,
    probe: Recent<Result<(), String>>,
}

impl Api {
    pub(crate) async fn survey_space(&self) -> Option<Arc<Space>> {
        let engine = self.member.engine().clone();
        self.survey.space.get(self.member.host(), move || engine.space().ok().map(Arc::new)).await?
    }

    /// `None` if the disk does not answer.
    pub(super) async fn probe_disk(&self) -> Option<Result<(), String>> {
        let pulse = self.pulse.clone();
        self.survey
            .probe
            .get(self.member.host(), move || pulse.probe().map_err(|error| error.to_string()))
            .await
    }
}
