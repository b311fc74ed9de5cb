//! A watch inside the node, which learns only at which revisions its keys changed.

use std::ops::ControlFlow;
use std::sync::Arc;

use matchpoint_engine::{HistoryPosition, Span, StopReason};

use super::{Hub, Subscriber};
use crate::damage::RepairWait;
use crate::error::Error;

pub(crate) struct RevisionWatch {
    subscriber: Subscriber,
    keys: Span,
    position: HistoryPosition,
    /// The last revision that was returned.
    last: u64,
}

impl RevisionWatch {
    /// Starts after what is applied now.
    pub fn new(hub: Arc<Hub>, keys: Span) -> Self {
        let position = hub.member.engine().view().end_position();
        Self { subscriber: Subscriber::new(hub), keys, last: position.revision() - 1, position }
    }

    pub fn revision(&self) -> u64 {
        self.last
    }

    /// Waits for the next revision that changed the keys. If that is compacted, it skips to the newest.
    pub async fn advance(&mut self) -> Result<(), Error> {
        let (hub, serial) = (self.subscriber.hub.clone(), self.subscriber.new_serial());
        let mut repairs = RepairWait::default();
        loop {
            let (woken, end) = self.subscriber.collect();
            woken.iter().for_each(|(_, position)| self.position.skip_to(position));
            if self.subscriber.is_parked(serial) {
                self.subscriber.woken().await;
                continue;
            }
            let (keys, mut position, last) = (self.keys.clone(), self.position.clone(), self.last);
            let (stop, reached) = hub
                .read(end, move |history| {
                    let is_new = |revision| {
                        if revision > last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                    };
                    (history.visit(&keys, &mut position, |change| Ok(is_new(change.revision))), position)
                })
                .await;
            let stop = match stop {
                Ok(stop) => stop,
                Err(fault) => {
                    repairs.after(&hub.member, fault).await?;
                    continue;
                }
            };
            self.position = reached;
            self.last = match stop {
                StopReason::Declined => self.position.revision(),
                StopReason::Lost => {
                    self.position = hub.member.engine().view().end_position();
                    self.position.revision() - 1
                }
                StopReason::CaughtUp => {
                    self.subscriber.park(serial, &self.keys, Some(&self.position));
                    continue;
                }
                StopReason::Spent => continue,
            };
            return Ok(());
        }
    }
}
