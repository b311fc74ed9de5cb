//! Turns the running watches of one stream into bytes, a chunk at a time. Everything here is synchronous.
//!
//! All events of a revision go in one response, and a revision may have a million keys. Building that
//! response for a client that has stalled would take too much memory. gRPC sends a message's length first, so
//! a response is measured, and then written as the client takes it, over as many turns at the log as that
//! needs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow::{Break, Continue};

use matchpoint_client::etcd::{ResponseHeader, WatchResponse};
use matchpoint_engine::{Change, Fault, History, HistoryPosition, Span, StopReason};
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;

use super::event::Event;
use crate::chunked::put_message_start;
use crate::memory::Reservation;

/// A fragment takes no more events once it would pass so many chunks. That is 1.5 MiB, as in etcd.
const FRAGMENT_CHUNKS: usize = 96;
/// The most that a gRPC client takes, less room for the header.
const MAX_RESPONSE_BYTES: usize = i32::MAX as usize - 1024;
/// Measuring a change takes about as long as writing this much.
const CHANGE_COST_BYTES: usize = 8;

/// How far the next response of a watch has been measured.
pub(crate) struct Measure {
    end: HistoryPosition,
    bytes: usize,
    last_revision: u64,
    /// The history's floor when the measuring began.
    floor: u64,
}

pub(crate) struct Watch {
    pub id: i64,
    pub keys: Span,
    pub position: HistoryPosition,
    pub skips_puts: bool,
    pub skips_deletions: bool,
    /// Events after this revision come with the version before.
    pub previous_after: u64,
    pub fragments: bool,
    pub wants_notices: bool,
    /// The client believes that it has every event up to this revision. No progress report may name an
    /// earlier one.
    pub told: u64,
    /// Whether it has had no event since the last round of notices.
    pub is_quiet: bool,
    /// Present if its last turn ended within a revision of very many changes.
    pub measure: Option<Box<Measure>>,
    pub _admitted: OwnedSemaphorePermit,
    pub _memory: Reservation,
}

impl Watch {
    fn event<'a>(&self, history: &History, change: &Change<'a>) -> Result<Option<Event<'a>>, Fault> {
        let is_skipped = if change.value.is_some() { self.skips_puts } else { self.skips_deletions };
        (!is_skipped).then(|| Event::new(history, change, change.revision > self.previous_after)).transpose()
    }
}

/// A response that has been begun.
#[derive(Clone)]
struct Response {
    serial: u64,
    /// At the next event to write, of which `sent_bytes` have gone.
    position: HistoryPosition,
    sent_bytes: usize,
    left_bytes: usize,
    /// The history's floor when the response was measured.
    floor: u64,
    /// Whether the next response continues its last revision.
    is_fragment: bool,
    has_caught_up: bool,
}

pub(crate) enum Failure {
    Fault(Fault),
    /// A revision was compacted while it was being sent, so the stream cannot go on.
    Torn,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// What the stream has to do about a watch after a turn.
pub(crate) enum Outcome {
    CaughtUp,
    Lost,
    TooLarge,
}

#[derive(Default)]
pub(crate) struct Delivery {
    /// By serial number.
    pub watches: BTreeMap<u64, Watch>,
    /// The running watches, which take turns. It may name some that have ended.
    pub running: VecDeque<u64>,
    pub outcomes: Vec<(u64, Outcome)>,
    response: Option<Response>,
    /// Present if the first running watch has sent a fragment, which the next must follow directly. It is the
    /// history's floor when that one was measured.
    owes_fragment: Option<u64>,
}

pub(crate) fn put_response(out: &mut Vec<u8>, response: &WatchResponse, event_bytes: usize) {
    put_message_start(&mut *out, response.encoded_len() + event_bytes);
    response.encode(out).expect("a vector grows");
}

/// A compaction raises the history's floor, and may drop previous versions that events were measured with.
/// Returns whether that can have happened to the events from `position` on, since the floor was at `floor`.
fn has_changed(history: &History, floor: u64, position: &HistoryPosition) -> bool {
    history.floor() > floor && history.floor() >= position.revision()
}

impl Delivery {
    /// Whether another response may be sent now.
    pub fn is_between_revisions(&self) -> bool {
        self.response.is_none() && self.owes_fragment.is_none()
    }

    pub fn has_work(&self) -> bool {
        self.response.is_some() || !self.running.is_empty()
    }

    /// Adds to `out` until it has about `max_bytes`, the turn is spent or no watch is running. After a
    /// [`Failure::Fault`] it can be called again, and goes on from what `out` has.
    pub fn fill(
        &mut self,
        history: &History,
        header: ResponseHeader,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), Failure> {
        // The turn ends with a response that an earlier one began. Otherwise a watch with a backlog would
        // never leave its stream between two responses, where requests are answered.
        if let Some(response) = self.response.take() {
            return self.write(history, response, out, max_bytes);
        }
        while let Some(serial) = self.running.pop_front() {
            let begun = self.begin(history, serial, header, out, max_bytes);
            let is_paused = begun.inspect_err(|_| self.running.push_front(serial))?;
            if let Some(response) = self.response.take() {
                self.write(history, response, out, max_bytes)?;
            }
            if is_paused || self.response.is_some() || out.len() >= max_bytes || history.is_spent() {
                break;
            }
        }
        Ok(())
    }

    /// Measures a watch's next response, which ends with the revision that brings it to `target_bytes`.
    /// Returns whether that has taken the whole turn, and goes on in a later one.
    fn begin(
        &mut self,
        history: &History,
        serial: u64,
        header: ResponseHeader,
        out: &mut Vec<u8>,
        target_bytes: usize,
    ) -> Result<bool, Failure> {
        let Some(watch) = self.watches.get_mut(&serial) else { return Ok(false) };
        let resumed =
            watch.measure.take().filter(|measure| !has_changed(history, measure.floor, &watch.position));
        let fresh =
            || Measure { end: watch.position.clone(), bytes: 0, last_revision: 0, floor: history.floor() };
        let (is_resumed, Measure { mut end, mut bytes, mut last_revision, floor }) =
            (resumed.is_some(), resumed.map_or_else(fresh, |measure| *measure));
        let mut changes = 0;
        let mut is_paused = false;
        let stop = history.visit(&watch.keys, &mut end, |change| {
            changes += 1;
            // Whether measuring has taken as long as writing a chunk would.
            let is_long = changes * CHANGE_COST_BYTES > target_bytes && self.owes_fragment.is_none();
            let is_next = change.revision > last_revision;
            is_paused = is_long && (bytes == 0 || !is_next);
            if is_long || (bytes >= target_bytes && is_next) {
                return Ok(Break(()));
            }
            let Some(event) = watch.event(history, &change)? else { return Ok(Continue(())) };
            if watch.fragments && bytes > 0 && bytes + event.bytes() > FRAGMENT_CHUNKS * target_bytes {
                return Ok(Break(()));
            }
            bytes += event.bytes();
            last_revision = change.revision;
            Ok(Continue(()))
        })?;
        if self
            .owes_fragment
            .take()
            .is_some_and(|floor| bytes == 0 || has_changed(history, floor, &watch.position))
        {
            return Err(Failure::Torn);
        } else if stop == StopReason::Lost && (bytes == 0 || is_resumed) {
            self.outcomes.push((serial, Outcome::Lost));
        } else if bytes >= MAX_RESPONSE_BYTES {
            self.outcomes.push((serial, Outcome::TooLarge));
        } else if bytes == 0 && stop == StopReason::CaughtUp {
            watch.position = end;
            self.outcomes.push((serial, Outcome::CaughtUp));
        } else if bytes == 0 {
            watch.position = end;
            self.running.push_back(serial);
        } else if is_paused {
            watch.measure = Some(Measure { end, bytes, last_revision, floor }.into());
            self.running.push_back(serial);
        } else {
            let is_fragment = stop == StopReason::Declined && end.revision() == last_revision;
            watch.told = last_revision.max(end.revision() - 1);
            watch.is_quiet = false;
            let header = Some(ResponseHeader { revision: watch.told as i64, ..header });
            put_response(
                out,
                &WatchResponse { header, watch_id: watch.id, fragment: is_fragment, ..Default::default() },
                bytes,
            );
            let (position, has_caught_up) =
                (std::mem::replace(&mut watch.position, end), stop == StopReason::CaughtUp);
            self.response = Some(Response {
                serial,
                position,
                sent_bytes: 0,
                left_bytes: bytes,
                floor,
                is_fragment,
                has_caught_up,
            });
        }
        Ok(is_paused)
    }

    fn write(
        &mut self,
        history: &History,
        mut response: Response,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), Failure> {
        let untouched = response.clone();
        let out_bytes = out.len();
        let (watch, Response { position, sent_bytes, left_bytes, floor, .. }) =
            (&self.watches[&response.serial], &mut response);
        if has_changed(history, *floor, position) {
            return Err(Failure::Torn);
        }
        let stop = history.visit(&watch.keys, position, |change| {
            let Some(event) = watch.event(history, &change)? else { return Ok(Continue(())) };
            let before = out.len();
            event.put(history, *sent_bytes, out, max_bytes.min(before + *left_bytes))?;
            *sent_bytes += out.len() - before;
            *left_bytes -= out.len() - before;
            if *sent_bytes < event.bytes() {
                return Ok(Break(()));
            }
            *sent_bytes = 0;
            Ok(if *left_bytes == 0 { Break(()) } else { Continue(()) })
        });
        let stop = stop.inspect_err(|_| {
            out.truncate(out_bytes);
            self.response = Some(untouched);
        })?;
        match (response.left_bytes, stop) {
            (0, _) if response.sent_bytes > 0 => return Err(Failure::Torn),
            (0, _) if response.is_fragment => {
                self.running.push_front(response.serial);
                self.owes_fragment = Some(response.floor);
            }
            (0, _) if response.has_caught_up => self.outcomes.push((response.serial, Outcome::CaughtUp)),
            (0, _) => self.running.push_back(response.serial),
            (_, StopReason::Lost | StopReason::CaughtUp) => return Err(Failure::Torn),
            (_, StopReason::Declined | StopReason::Spent) => self.response = Some(response),
        }
        Ok(())
    }
}
