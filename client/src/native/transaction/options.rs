//! What a caller can say about a transaction before it begins.

use std::time::Duration;

use crate::native::millis;
use crate::protocol::v1::{Begin, Isolation};

/// How a transaction runs. Its durability and its consistency are those of the client that begins it.
///
/// ```no_run
/// # use matchpoint_client::{Client, Error, TransactionOptions};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let report = client.begin_with(TransactionOptions::new().name("report").read_only()).await?;
/// let total = report.count(&client.database("users"), ..).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TransactionOptions(pub(super) Begin);

impl TransactionOptions {
    /// Serializable, unnamed and able to write, with a time-out of 30 seconds and a lock time-out of 5.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets what its reads may show, and what its commit checks.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self(Begin { isolation: isolation.into(), ..self.0 })
    }

    /// It will neither write nor lock. So it runs on any node, and nothing can make it conflict.
    pub fn read_only(self) -> Self {
        Self(Begin { read_only: true, ..self.0 })
    }

    /// Names it in deadlocks, in the errors of the writers that it blocks, and among the prepared.
    pub fn name(self, name: &str) -> Self {
        Self(Begin { name: name.into(), ..self.0 })
    }

    /// Its node aborts it after this long, which is at most an hour.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(Begin { timeout_ms: millis(timeout).max(1), ..self.0 })
    }

    /// How long it waits for a lock. With zero, it never does.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self(Begin { lock_timeout_ms: Some(millis(timeout)), ..self.0 })
    }
}
