//! Sequences: numbers that the group gives out at most once, and that a client takes in ranges.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::unexpected;
use crate::client::Client;
use crate::error::Error;
use crate::protocol::v1::write::Change;
use crate::protocol::v1::{self, Allocate, Numbers};
use crate::protocol::written::Written;

/// Hands out a sequence's numbers from a cached range, which its clones share.
///
/// No number is ever given twice, whatever fails. Those that a dropped handle had cached are skipped.
///
/// ```no_run
/// # use matchpoint_client::{Client, Error};
/// # async fn example(client: Client) -> Result<(), Error> {
/// client.create_sequence("orders", 1, 1, None).await?;
/// let orders = client.sequence("orders", 100);
/// let id = orders.next().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Sequence {
    client: Client,
    request: Allocate,
    cached: Arc<Mutex<Numbers>>,
}

impl Client {
    /// Creates the sequence `start`, `start + step` and so on, as far as `bound` (included) or the end of the
    /// 64-bit range. The step may be negative. It fails if the name is taken.
    pub async fn create_sequence(
        &self,
        name: &str,
        start: i64,
        step: i64,
        bound: Option<i64>,
    ) -> Result<Written, Error> {
        self.write(Change::CreateSequence(v1::Sequence { name: name.into(), start, step, bound }))
            .await
            .map(Written::from)
    }

    /// Removes a sequence. Handles go on to the end of what they have cached.
    pub async fn drop_sequence(&self, name: &str) -> Result<Written, Error> {
        self.write(Change::DropSequence(name.into())).await.map(Written::from)
    }

    /// A handle that takes `cache` numbers at a time. With 1, the numbers follow the order of all callers.
    pub fn sequence(&self, name: &str, cache: u32) -> Sequence {
        Sequence {
            client: self.clone(),
            request: Allocate { sequence: name.into(), count: cache },
            cached: Arc::default(),
        }
    }
}

impl Sequence {
    /// The next number. Past the bound it fails with [`Code::OutOfRange`](crate::Code::OutOfRange).
    pub async fn next(&self) -> Result<i64, Error> {
        let mut cached = self.cached.lock().await;
        if cached.count == 0 {
            let written = self.client.write(Change::Allocate(self.request.clone())).await?;
            *cached = written.numbers.filter(|numbers| numbers.count > 0).ok_or_else(unexpected)?;
        }
        let Numbers { first, step, count } = *cached;
        *cached = Numbers { first: first.wrapping_add(step), step, count: count - 1 };
        Ok(first)
    }
}
