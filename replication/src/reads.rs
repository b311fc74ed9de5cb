//! Read-index rounds, shared between readers.
//!
//! A round asks the master for its commit point, which it gives only after a quorum has confirmed
//! that it is still master. A reader joins the next round to start, never one under way: that one
//! may predate a write that the reader knows of. No read relies on a lease or a clock.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_vlsn::EntryId;
use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::connections::within;
use crate::member::Formed;
use crate::types::entry_id;
use crate::{Halt, Member, Standing};

/// Readers beyond this many wait to be queued.
pub(crate) const MAX_WAITING: usize = 16_384;

/// Or the time limit of a vote, if that is longer.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);

pub(crate) type Reader = oneshot::Sender<EntryId>;

/// Runs a round as the master.
pub(crate) async fn confirm(formed: &Formed) -> Result<EntryId, Status> {
    let linearizer = formed.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
    Ok(entry_id(*linearizer.map_err(|error| Status::unavailable(error.to_string()))?.read_log_id().log_id()))
}

async fn round(member: &Member, standing: Standing) -> Option<EntryId> {
    let (formed, master) = (member.formed.get()?, standing.master?);
    if master == formed.routes.own {
        return confirm(formed).await.ok();
    }
    let route = formed.routes.to(master)?;
    let limit = ROUND_TIMEOUT.max(member.config.timers.election_min);
    within(limit, route.lanes().control.read_index(route.envelope)).await.ok().map(EntryId::from)
}

pub(crate) async fn serve(member: Arc<Member>, mut arrivals: mpsc::Receiver<Reader>) -> Result<(), Halt> {
    let mut standing = member.standing();
    let mut waiting = Vec::new();
    loop {
        if waiting.is_empty() && arrivals.recv_many(&mut waiting, MAX_WAITING).await == 0 {
            return Ok(());
        }
        let current = *standing.borrow_and_update();
        let index = tokio::select! {
            biased;
            index = round(&member, current) => index,
            _ = standing.changed() => None,
        };
        if let Some(index) = index {
            waiting.drain(..).for_each(|reader| _ = reader.send(index));
            continue;
        }
        _ = tokio::time::timeout(RETRY_DELAY, standing.changed()).await;
        waiting.retain(|reader| !reader.is_closed());
        let room = MAX_WAITING - waiting.len();
        waiting.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(room));
    }
}
