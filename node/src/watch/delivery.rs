//! Turns the running watches of one stream into bytes, a chunk at a time. Synchronous.
//!
//! gRPC puts a message's length first. So a response is measured, and then written as the client takes
//! it, over as many turns as that needs. A revision of a million keys is one response, and costs a
//! stalled client's node no more than any other.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow::{Break, Continue};

use matchpoint_client::etcd::{ResponseHeader, WatchResponse};
use matchpoint_engine::{Change, Fault, History, Place, Span, Stop};
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;

use super::event::Event;
use crate::stream::put_message_start;

/// A fragment takes no more events once it would pass this, which is etcd's size.
const FRAGMENT_BYTES: usize = 3 << 19;
/// The most that a gRPC client takes, less room for the header.
const MAX_RESPONSE_BYTES: usize = i32::MAX as usize - 1024;

pub(super) struct Watch {
    pub id: i64,
    pub keys: Span,
    pub place: Place,
    pub skips_puts: bool,
    pub skips_deletions: bool,
    /// Events after this revision come with the version before.
    pub previous_after: u64,
    pub fragments: bool,
    pub wants_notices: bool,
    /// The client takes it to have had all up to this revision: its last event's, or the one before its start.
    pub told: u64,
    /// Whether it has had no event since the last round of notices.
    pub is_quiet: bool,
    pub _admitted: OwnedSemaphorePermit,
}

impl Watch {
    fn event<'a>(&self, history: &History, change: &Change<'a>) -> Result<Option<Event<'a>>, Fault> {
        let is_skipped = if change.value.is_some() { self.skips_puts } else { self.skips_deletions };
        (!is_skipped).then(|| Event::new(history, change, change.revision > self.previous_after)).transpose()
    }
}

/// A response that has been begun.
struct Response {
    serial: u64,
    /// At the next event to write, of which `sent_bytes` have gone.
    place: Place,
    sent_bytes: usize,
    left_bytes: usize,
    /// As it was when the response was measured.
    floor: u64,
    /// Whether the next response continues its last revision.
    is_fragment: bool,
    has_caught_up: bool,
}

pub(super) enum Failure {
    Fault(Fault),
    /// A revision was compacted while it was being sent, so the stream cannot go on.
    Torn,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// What the session has to do about a watch after a turn.
pub(super) enum Outcome {
    CaughtUp,
    Lost,
    TooLarge,
}

#[derive(Default)]
pub(super) struct Delivery {
    /// By serial number.
    pub watches: BTreeMap<u64, Watch>,
    /// The running watches, which take turns. It may name some that have ended.
    pub running: VecDeque<u64>,
    pub outcomes: Vec<(u64, Outcome)>,
    response: Option<Response>,
    /// Whether the first running watch has sent a fragment, which the next must follow directly.
    owes_fragment: bool,
}

pub(super) fn put_response(out: &mut Vec<u8>, response: &WatchResponse, event_bytes: usize) {
    put_message_start(&mut *out, response.encoded_len() + event_bytes);
    response.encode(out).expect("a vector grows");
}

impl Delivery {
    /// Whether another response may be sent now.
    pub fn is_between_revisions(&self) -> bool {
        self.response.is_none() && !self.owes_fragment
    }

    pub fn has_work(&self) -> bool {
        self.response.is_some() || !self.running.is_empty()
    }

    /// Adds to `out` until it has about `max_bytes`, the turn is spent or no watch is running.
    pub fn fill(
        &mut self,
        history: &History,
        header: ResponseHeader,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), Failure> {
        loop {
            if self.response.is_none() {
                let Some(serial) = self.running.pop_front() else { return Ok(()) };
                self.begin(history, serial, header, out, max_bytes)?;
            }
            if let Some(response) = self.response.take() {
                self.write(history, response, out, max_bytes)?;
            }
            if out.len() >= max_bytes || history.is_spent() {
                return Ok(());
            }
        }
    }

    /// Measures a watch's next response, which ends with the revision that brings it to `target_bytes`.
    fn begin(
        &mut self,
        history: &History,
        serial: u64,
        header: ResponseHeader,
        out: &mut Vec<u8>,
        target_bytes: usize,
    ) -> Result<(), Failure> {
        let Some(watch) = self.watches.get_mut(&serial) else { return Ok(()) };
        let (start, mut end, mut bytes, mut last_revision) = (watch.place.clone(), watch.place.clone(), 0, 0);
        let stop = history.visit(&watch.keys, &mut end, |change| {
            let Some(event) = watch.event(history, &change)? else { return Ok(Continue(())) };
            let is_full = bytes >= target_bytes && change.revision > last_revision;
            if is_full || (watch.fragments && bytes > 0 && bytes + event.bytes() > FRAGMENT_BYTES) {
                return Ok(Break(()));
            }
            (bytes, last_revision) = (bytes + event.bytes(), change.revision);
            Ok(Continue(()))
        })?;
        if std::mem::take(&mut self.owes_fragment) && bytes == 0 {
            return Err(Failure::Torn);
        }
        let is_fragment = stop == Stop::Declined && end.revision() == last_revision;
        let revision = last_revision.max(end.revision() - 1) as i64;
        if bytes >= MAX_RESPONSE_BYTES {
            self.outcomes.push((serial, Outcome::TooLarge));
            return Ok(());
        }
        watch.place = end;
        match (bytes, stop) {
            (0, Stop::CaughtUp) => self.outcomes.push((serial, Outcome::CaughtUp)),
            (0, Stop::Lost) => self.outcomes.push((serial, Outcome::Lost)),
            (0, _) => self.running.push_back(serial),
            _ => {
                let header = Some(ResponseHeader { revision, ..header });
                put_response(
                    out,
                    &WatchResponse {
                        header,
                        watch_id: watch.id,
                        fragment: is_fragment,
                        ..Default::default()
                    },
                    bytes,
                );
                (watch.told, watch.is_quiet) = (revision as u64, false);
                let has_caught_up = stop == Stop::CaughtUp;
                self.response = Some(Response {
                    serial,
                    place: start,
                    sent_bytes: 0,
                    left_bytes: bytes,
                    floor: history.floor(),
                    is_fragment,
                    has_caught_up,
                });
            }
        }
        Ok(())
    }

    fn write(
        &mut self,
        history: &History,
        mut response: Response,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), Failure> {
        let (watch, Response { place, sent_bytes, left_bytes, floor, .. }) =
            (&self.watches[&response.serial], &mut response);
        // What is left could come out otherwise than it was measured.
        if history.floor() > *floor && history.floor() >= place.revision() {
            return Err(Failure::Torn);
        }
        let stop = history.visit(&watch.keys, place, |change| {
            let Some(event) = watch.event(history, &change)? else { return Ok(Continue(())) };
            let before = out.len();
            event.put(history, *sent_bytes, out, max_bytes.min(before + *left_bytes))?;
            (*sent_bytes, *left_bytes) =
                (*sent_bytes + out.len() - before, *left_bytes - (out.len() - before));
            if *sent_bytes < event.bytes() {
                return Ok(Break(()));
            }
            *sent_bytes = 0;
            Ok(if *left_bytes == 0 { Break(()) } else { Continue(()) })
        })?;
        match (response.left_bytes, stop) {
            (0, _) if response.sent_bytes > 0 => return Err(Failure::Torn),
            (0, _) if response.is_fragment => {
                self.running.push_front(response.serial);
                self.owes_fragment = true;
            }
            (0, _) if response.has_caught_up => self.outcomes.push((response.serial, Outcome::CaughtUp)),
            (0, _) => self.running.push_back(response.serial),
            (_, Stop::Lost | Stop::CaughtUp) => return Err(Failure::Torn),
            (_, Stop::Declined | Stop::Spent) => self.response = Some(response),
        }
        Ok(())
    }
}
