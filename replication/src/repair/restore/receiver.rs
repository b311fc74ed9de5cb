use std::sync::Arc;
use std::sync::atomic::Ordering;

use matchpoint_engine::{Fault, Fit, Held, Incoming, Listing, Mark, Piece, TransferError};
use matchpoint_vlsn::{EntryId, FileNumber};
use parking_lot::Mutex;
use tonic::Status;

use crate::member::Member;
use crate::proto;
use crate::proto::restore_request::{self, Step};
use crate::raft::storage::Store;
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;

/// The replica's side. Its steps run one at a time, where they may wait for the disk.
#[derive(Clone, Default)]
pub(crate) struct Receiver(Arc<Mutex<State>>);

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
    pub async fn step(
        &self,
        member: &Arc<Member>,
        transfer: u64,
        step: Step,
    ) -> Result<proto::RestoreReply, Status> {
        let (state, owner) = (self.0.clone(), member.clone());
        let stepped = member.store.run(move |_| state.lock().step(&owner, transfer, step)).await;
        stepped.map_err(|fault| Status::unavailable(fault.to_string()))?
    }

    /// Deletes what a transfer has left, once the node can be fed without it. Waits for the disk.
    pub fn abandon(&self, store: &Store) -> Result<(), Fault> {
        let mut state = self.0.lock();
        // A node that is stopping may have a finished transfer to swap in.
        if state.is_clear || store.tasks.is_stopping() {
            return Ok(());
        }
        (state.current, state.is_clear) = (None, true);
        store.is_restoring.store(false, Ordering::Relaxed);
        store.engine.abandon_restore()
    }
}

impl State {
    fn step(&mut self, member: &Member, transfer: u64, step: Step) -> Outcome {
        if member.tasks().is_stopping() {
            return Ok(Err(Status::unavailable("it is stopping")));
        }
        match (step, self.current.as_mut().filter(|(current, _)| *current == transfer)) {
            (Step::Begin(listing), _) => match Listing::decode(&listing) {
                Ok(listing) => self.begin(member, transfer, listing),
                Err(what) => Ok(Err(Status::invalid_argument(what.to_string()))),
            },
            (_, None) => Ok(Err(Status::failed_precondition("it has restarted, or begun another transfer"))),
            (Step::Ask(file), Some((_, incoming))) => {
                let Held { bytes, checksum, header_checksum } = incoming.held(FileNumber(file))?;
                Ok(Ok(proto::RestoreReply { held_bytes: bytes, held_checksum: checksum, header_checksum }))
            }
            (Step::Piece(restore_request::Piece { file, offset, bytes, checksum }), Some((_, incoming))) => {
                outcome(incoming.take(&Piece { file: FileNumber(file), offset, bytes, checksum }))
            }
            (Step::Finish(_), Some(_)) => {
                let (_, incoming) = self.current.take().expect("it was just matched");
                outcome(
                    incoming
                        .finish()
                        .map(|()| member.tasks().halt(Halt::Reopen("the restored files are complete"))),
                )
            }
        }
    }

    fn begin(&mut self, member: &Member, transfer: u64, listing: Listing) -> Outcome {
        let (store, entry, bytes) = (&member.store, listing.entry, listing.total_bytes());
        // A log must never hold an entry of a later term than the node's vote.
        if entry.term > store.term() || store.engine.id_of(entry.vlsn) == Some(entry) {
            return Ok(Err(Status::aborted("the snapshot is not one that it needs")));
        }
        (self.current, self.is_clear) = (None, false);
        let (event, reply) = match store.engine.receive(listing)? {
            Ok(incoming) => {
                self.current = Some((transfer, incoming));
                store.is_restoring.store(true, Ordering::Relaxed);
                (
                    Event::Restore(format!("receiving {bytes} bytes, up to {entry}"))
                        .marked(Mark::RestoreReceiving),
                    Ok(Default::default()),
                )
            }
            Err(Fit::Barely) if store.engine.log_state().last > Some(EntryId::new(0, 0)) => {
                member.tasks().halt(Halt::Shed(entry));
                let text = "the outdated log is deleted, since the restore does not fit beside it";
                (
                    Event::Space(text.into()).marked(Mark::OutdatedLogDeleted),
                    Err(Status::unavailable("it is making room")),
                )
            }
            Err(_) => {
                member.is_out_of_space.store(true, Ordering::Relaxed);
                let text = "the group's data does not fit this node's disk; give it more space";
                (Event::Space(text.into()).into(), Err(Status::resource_exhausted("its disk is too small")))
            }
        };
        store.events.emit_if_new(&mut self.last_event, event);
        Ok(reply)
    }
}
