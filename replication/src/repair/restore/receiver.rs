//! The replica's side of a network restore.
//!
//! If the restore does not fit beside the replica's log, that log has to go first. It may hold the only sound copy of
//! something that is damaged on the master, so the master has to vouch for its files before. The question goes back in
//! the refusal: a master may have joined or moved after the last membership that this node knows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use matchpoint_engine::{Fault, FilePrefix, Fit, Incoming, Listing, Mark, Piece, TransferError};
use matchpoint_vlsn::{EntryId, FileNumber};
use parking_lot::Mutex;
use tonic::Status;

use crate::feeder::backpressure::Backpressure;
use crate::proto;
use crate::proto::restore_request::{self, Step};
use crate::raft::storage::Store;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;

/// The metadata in which a refusal has its ticket.
pub(super) const TICKET: &str = "matchpoint-ticket";

/// Its steps run one at a time, on a thread that may wait for the disk.
pub(crate) struct Receiver {
    store: Arc<Store>,
    backpressure: Arc<Backpressure>,
    state: Mutex<State>,
    /// From the start of a restore until the node can be fed. It is outside `state`, so that a reader does
    /// not wait for a step.
    is_restoring: AtomicBool,
    /// What the master is asked to vouch for, while the log is in the way of a restore.
    ticket: Mutex<Option<u64>>,
}

#[derive(Default)]
struct State {
    /// The transfer that began last.
    current: Option<(u64, Incoming)>,
    /// Whether `incoming/` is known not to exist.
    is_clear: bool,
    last_event: Option<Event>,
}

/// A fault halts the node, and a status goes to the master.
type Outcome = Result<Result<proto::RestoreReply, Status>, Fault>;

fn outcome(result: Result<(), TransferError>) -> Outcome {
    match result {
        Ok(()) => Ok(Ok(Default::default())),
        Err(TransferError::Mismatch(what)) => Ok(Err(Status::failed_precondition(what))),
        Err(TransferError::Fault(fault)) => Err(fault),
    }
}

impl Receiver {
    pub fn new(store: Arc<Store>, backpressure: Arc<Backpressure>) -> Self {
        Self {
            store,
            backpressure,
            state: Mutex::default(),
            is_restoring: false.into(),
            ticket: Mutex::default(),
        }
    }

    pub fn is_restoring(&self) -> bool {
        self.is_restoring.load(Ordering::Relaxed)
    }

    /// `vouched_ticket` is absent if the sender is of a release that cannot vouch.
    pub async fn step(
        self: &Arc<Self>,
        transfer: u64,
        step: Step,
        vouched_ticket: Option<u64>,
    ) -> Result<proto::RestoreReply, Status> {
        let may_shed = vouched_ticket.is_none() || vouched_ticket == *self.ticket.lock();
        let receiver = self.clone();
        let stepped = self.store.run(move |_| receiver.take_step(transfer, step, may_shed)).await;
        stepped.map_err(|fault| Status::unavailable(fault.to_string()))?
    }

    /// Deletes what a transfer has left, once the node can be fed without it. Waits for the disk.
    pub fn abandon(&self) -> Result<(), Fault> {
        let mut state = self.state.lock();
        // A node that is stopping may have a finished transfer to swap in.
        if state.is_clear || self.store.tasks.is_stopping() {
            return Ok(());
        }
        state.current = None;
        state.is_clear = true;
        *self.ticket.lock() = None;
        self.is_restoring.store(false, Ordering::Relaxed);
        self.store.engine.abandon_restore()
    }

    fn take_step(&self, transfer: u64, step: Step, may_shed: bool) -> Outcome {
        let state = &mut *self.state.lock();
        if self.store.tasks.is_stopping() {
            return Ok(Err(Status::unavailable("it is stopping")));
        }
        match (step, state.current.as_mut().filter(|(current, _)| *current == transfer)) {
            (Step::Begin(listing), _) => match Listing::decode(&listing) {
                Ok(listing) => self.begin(state, transfer, listing, may_shed),
                Err(what) => Ok(Err(Status::invalid_argument(what.to_string()))),
            },
            (_, None) => Ok(Err(Status::failed_precondition("it has restarted, or begun another transfer"))),
            (Step::Ask(file), Some((_, incoming))) => {
                let FilePrefix { bytes, checksum, header_checksum } = incoming.prefix_of(FileNumber(file))?;
                Ok(Ok(proto::RestoreReply { held_bytes: bytes, held_checksum: checksum, header_checksum }))
            }
            (Step::Piece(restore_request::Piece { file, offset, bytes, checksum }), Some((_, incoming))) => {
                // The volume may have filled since the transfer began, and its last room is for votes.
                self.store.engine.measure()?;
                if self.store.engine.room_bytes() < bytes.len() as u64 {
                    self.backpressure.note_refusal();
                    return Ok(Err(Status::resource_exhausted("its disk is full")));
                }
                outcome(incoming.take(&Piece { file: FileNumber(file), offset, bytes, checksum }))
            }
            (Step::Finish(_), Some(_)) => {
                let (_, incoming) = state.current.take().expect("it was just matched");
                outcome(
                    incoming
                        .finish()
                        .map(|()| self.store.tasks.halt(Halt::Reopen("the restored files are complete"))),
                )
            }
        }
    }

    fn begin(&self, state: &mut State, transfer: u64, listing: Listing, may_shed: bool) -> Outcome {
        let store = &self.store;
        let entry = listing.entry;
        let bytes = listing.total_bytes();
        // A log must never hold an entry of a later term than the node's vote.
        if entry.term > store.term() || store.engine.id_of(entry.vlsn) == Some(entry) {
            return Ok(Err(Status::aborted("the snapshot is not one that it needs")));
        }
        state.current = None;
        state.is_clear = false;
        let has_log = store.engine.log_state().last > Some(EntryId::new(0, 0));
        let (event, reply) = match store.engine.receive(listing)? {
            Ok(incoming) => {
                // A full master hands over only if a majority has room, and may be unable to finish this restore.
                self.backpressure.note_room();
                *self.ticket.lock() = None;
                state.current = Some((transfer, incoming));
                self.is_restoring.store(true, Ordering::Relaxed);
                (
                    Event::Restore(format!("receiving {bytes} bytes, up to {entry}"))
                        .marked(Mark::RestoreReceiving),
                    Ok(Default::default()),
                )
            }
            Err(Fit::Barely) if has_log && !may_shed => {
                let ticket = *self.ticket.lock().get_or_insert_with(|| store.host.random().max(1));
                let mut refusal = Status::unavailable("it waits for the master's scrub");
                refusal.metadata_mut().insert(TICKET, ticket.into());
                let text = "the restore does not fit beside the outdated log, which goes once the master has verified \
                            its own files";
                (Event::Space(text.into()).into(), Err(refusal))
            }
            Err(Fit::Barely) if has_log => {
                self.store.tasks.halt(Halt::Shed(entry));
                let text = "the outdated log is deleted, since the restore does not fit beside it";
                (
                    Event::Space(text.into()).marked(Mark::OutdatedLogDeleted),
                    Err(Status::unavailable("it is making room")),
                )
            }
            Err(_) => {
                self.backpressure.note_refusal();
                let text = "the group's data does not fit this node's disk; give it more space";
                (Event::Space(text.into()).into(), Err(Status::resource_exhausted("its disk is too small")))
            }
        };
        store.events.emit_if_new(&mut state.last_event, event);
        Ok(reply)
    }
}
