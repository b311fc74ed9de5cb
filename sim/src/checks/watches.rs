//! Checks what each watch was sent against the events of the committed entries.

use bytes::Bytes;
use matchpoint_client::etcd::event::EventType;
use matchpoint_client::etcd::watch_create_request::FilterType;
use matchpoint_client::etcd::{Event, WatchCreateRequest, WatchResponse};

use super::committed::Committed;
use super::{Checked, Invariant};

/// One watch on one stream.
pub struct WatchLog {
    pub label: String,
    pub request: WatchCreateRequest,
    /// Its own responses, and the stream's progress responses since it was created.
    pub responses: Vec<WatchResponse>,
}

fn revision_of(event: &Event) -> i64 {
    event.kv.as_ref().map_or(0, |pair| pair.mod_revision)
}

fn key_of(event: &Event) -> Bytes {
    event.kv.as_ref().map(|pair| pair.key.clone()).unwrap_or_default()
}

impl WatchLog {
    fn wants(&self, event: &Event) -> bool {
        let (WatchCreateRequest { key, range_end, .. }, own) = (&self.request, key_of(event));
        let filter = if event.r#type() == EventType::Put { FilterType::Noput } else { FilterType::Nodelete };
        let is_inside = match &range_end[..] {
            [] => own == key,
            [0] => own >= key,
            end => own >= key && own < end,
        };
        is_inside && !self.request.filters().any(|own| own == filter)
    }

    /// Whether `sent` is all that the revisions from `next` to `last` changed.
    fn is_complete(&self, committed: &Committed, sent: &[Event], next: i64, last: i64) -> bool {
        let mut rest = sent;
        for revision in next.max(1)..=last {
            let mut expected: Vec<_> = committed.events[revision as usize - 1]
                .iter()
                .filter(|event| self.wants(event))
                .cloned()
                .collect();
            let Some(found) = rest.split_off(..expected.len()) else { return false };
            // A revision that was ever the horizon may come in key order, and without the versions before.
            let mut found = found.to_vec();
            if committed.horizons.iter().any(|&horizon| horizon >= revision)
                && found.iter().all(|event| event.prev_kv.is_none())
            {
                expected.iter_mut().for_each(|event| event.prev_kv = None);
            }
            if committed.horizons.contains(&revision) {
                [&mut expected, &mut found].into_iter().for_each(|events| events.sort_by_key(key_of));
            }
            expected.iter_mut().filter(|_| !self.request.prev_kv).for_each(|event| event.prev_kv = None);
            if found != expected {
                return false;
            }
        }
        rest.is_empty()
    }

    pub fn check(&self, committed: &Committed) -> Checked {
        let (mut next, mut fragments) = (self.request.start_revision, Vec::new());
        for response in &self.responses {
            let reached = response.header.unwrap_or_default().revision;
            let require = |holds, what: &str| {
                let events: Vec<_> =
                    response.events.iter().map(|event| (revision_of(event), key_of(event))).collect();
                Invariant::Watches.require(holds, || {
                    format!("{}, which is at {next}, got {events:?} up to {reached}: {what}", self.label)
                })
            };
            require(reached as usize <= committed.states.len(), "that revision was never committed")?;
            if response.created {
                require(!response.canceled, "it was refused")?;
                next = if next == 0 { reached + 1 } else { next };
            } else if response.canceled {
                let horizon = response.compact_revision;
                let is_explained = horizon > next && committed.horizons.contains(&horizon);
                require(horizon == 0 || is_explained, "it was cancelled, but not by a compaction past it")?;
            } else if response.fragment {
                require(self.request.fragment, "it did not ask for fragments")?;
                fragments.extend_from_slice(&response.events);
            } else {
                fragments.extend_from_slice(&response.events);
                require(reached >= next - 1, "progress goes back")?;
                require(
                    self.is_complete(committed, &fragments, next, reached),
                    "that is not what those revisions changed",
                )?;
                (next, fragments) = (reached + 1, Vec::new());
            }
        }
        Ok(())
    }
}
