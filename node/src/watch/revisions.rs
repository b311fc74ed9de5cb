//! A watch inside the node, which learns only at which revisions its keys changed.

use std::ops::ControlFlow;
use std::sync::Arc;

use matchpoint_engine::{Fault, Place, Span, Stop};

use super::{Hub, Subscriber};

pub(crate) struct RevisionWatch {
    subscriber: Subscriber,
    keys: Span,
    place: Place,
    /// The last revision that was returned.
    last: u64,
}

impl RevisionWatch {
    /// Starts after what is applied now.
    pub fn new(hub: Arc<Hub>, keys: Span) -> Self {
        let place = hub.member.engine().view().end_place();
        Self { subscriber: Subscriber::new(hub), keys, last: place.revision() - 1, place }
    }

    pub fn revision(&self) -> u64 {
        self.last
    }

    /// Waits for the next revision that changed the keys. If that is compacted, it skips to the newest.
    pub async fn advance(&mut self) -> Result<(), Fault> {
        let (hub, serial) = (self.subscriber.hub.clone(), self.subscriber.new_serial());
        loop {
            let (woken, end) = self.subscriber.collect();
            woken.iter().for_each(|(_, place)| self.place.skip_to(place));
            if self.subscriber.is_parked(serial) {
                self.subscriber.woken().await;
                continue;
            }
            let (keys, mut place, last) = (self.keys.clone(), self.place.clone(), self.last);
            let stop;
            (stop, self.place) = hub
                .read(end, move |history| {
                    let is_new = |revision| {
                        if revision > last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                    };
                    (history.visit(&keys, &mut place, |change| Ok(is_new(change.revision))), place)
                })
                .await;
            self.last = match stop? {
                Stop::Declined => self.place.revision(),
                Stop::Lost => {
                    self.place = hub.member.engine().view().end_place();
                    self.place.revision() - 1
                }
                Stop::CaughtUp => {
                    self.subscriber.park(serial, &self.keys, Some(&self.place));
                    continue;
                }
                Stop::Spent => continue,
            };
            return Ok(());
        }
    }
}
