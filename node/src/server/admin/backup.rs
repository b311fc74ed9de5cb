//! `Backup.Take`: takes a checkpoint, and sends the files that it needs.
//!
//! The cleaner may not delete those files until they are sent. So a backup is given up if its client stalls or
//! the disk runs short, and each file is released as soon as it has been sent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use matchpoint_client::READS_TOMBSTONES;
use matchpoint_client::v1::backup_response::Part;
use matchpoint_client::v1::backup_server::Backup;
use matchpoint_client::v1::{BackupRequest, BackupResponse, BackupStart, FilePiece, HeldFile};
use matchpoint_engine::{Fault, FileHolder, FilePrefix, Listing, Outgoing, Piece, Snapshot};
use matchpoint_replication::{Member, blocking, catch_request_panic, revoke};
use matchpoint_vlsn::FileNumber;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use crate::damage::RepairWait;
use crate::error::{Error, Kind};
use crate::server::shared::{Backend, CallContext};

/// Each costs a checkpoint, and keeps files from being deleted.
const MAX_RUNNING: usize = 2;
/// A piece has about a mebibyte.
const MAX_QUEUED_PIECES: usize = 2;
/// A client that takes nothing for this long loses its backup, so that the files can go.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// For the checkpoint, and for any tombstones that have to be worked off before it.
const PREPARATION_TIMEOUT: Duration = Duration::from_secs(10 * 60);
/// How long a backup waits for the repair of one place in its files.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(20);

/// What a backup's caller can read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reader {
    Current,
    /// It is of a release from before tombstones, so the node works them off first.
    WithoutTombstones,
}

pub(crate) struct Backups {
    backend: Arc<Backend>,
    running: Arc<Semaphore>,
}

/// The job that takes the checkpoint holds the permit, because it runs on if the client leaves.
struct Checkpoint {
    snapshot: Snapshot,
    _permit: OwnedSemaphorePermit,
}

impl Backups {
    pub(super) fn new(backend: Arc<Backend>) -> Self {
        Self { backend, running: Arc::new(Semaphore::new(MAX_RUNNING)) }
    }

    /// `revoked` is cancelled if the disk runs short.
    async fn prepare(
        &self,
        reader: Reader,
        revoked: CancellationToken,
    ) -> Result<(BackupStart, Checkpoint), Error> {
        let member = &self.backend.member;
        let engine = member.engine().clone();
        let no_data = || Kind::NoMaster.because("it holds no data yet; wait until it has joined its group");
        let group = member.group().ok_or_else(no_data)?;
        let mut permit = self.running.clone().try_acquire_owned().map_err(|_| {
            Kind::Busy.because(format!("it is sending {MAX_RUNNING} backups already; wait for one to end"))
        })?;
        let snapshot = loop {
            if reader == Reader::WithoutTombstones {
                while on_disk(member, engine.clone(), |engine| engine.work_off_step()).await?.0 {}
            }
            let taken = on_disk(member, (engine.clone(), revoked.clone(), permit), |(engine, revoked, _)| {
                engine.snapshot(FileHolder::Backup, revoke(revoked))
            });
            let snapshot;
            (snapshot, (_, _, permit)) = taken.await?;
            // Another large delete may have come in between. With no room to work it off, there is no snapshot either.
            if reader == Reader::Current
                || !snapshot.as_ref().is_some_and(|taken| taken.listing().has_tombstones())
            {
                break snapshot;
            }
        };
        let checkpoint = snapshot.map(|snapshot| Checkpoint { snapshot, _permit: permit });
        let checkpoint = checkpoint.ok_or_else(|| match member.engine().view().applied().entry {
            Some(_) => Kind::NoSpace
                .because("its volume has no room for a checkpoint; free some space, or ask another node"),
            None => no_data(),
        })?;
        let name = member.name().into();
        let listing = checkpoint.snapshot.listing().encode();
        Ok((BackupStart { group_id: group.0, node_id: member.id().0, name, listing }, checkpoint))
    }
}

/// Runs a job that waits for the disk on `state`, and again after the repair of any damage that it meets. Any
/// other fault halts the node.
async fn on_disk<S: Send + 'static, T: Send + 'static>(
    member: &Member,
    mut state: S,
    job: fn(&mut S) -> Result<T, Fault>,
) -> Result<(T, S), Error> {
    let mut repairs = RepairWait::within(REPAIR_TIMEOUT);
    loop {
        let result;
        (result, state) = blocking(member.host(), move || (job(&mut state), state)).await;
        let fault = match result {
            Ok(found) => return Ok((found, state)),
            Err(fault) => fault,
        };
        // A trailer holds only ASCII, and a path may be anything.
        let detail = format!("the node stops serving: {}", fault.to_string().escape_default());
        repairs.after(member, fault).await.map_err(|error| match error.kind() {
            Kind::Stopping => Kind::Stopping.because(detail),
            _ => error,
        })?;
    }
}

/// The next piece of a file. `Err` inside if only a new backup will do.
fn next_piece(outgoing: &mut Outgoing) -> Result<Result<Option<Piece>, Error>, Fault> {
    match outgoing.next_piece() {
        Err(fault) if outgoing.is_outdated() => {
            Ok(Err(Kind::Damaged.because(format!("{fault}; back up again"))))
        }
        piece => piece.map(Ok),
    }
}

async fn send(
    member: &Member,
    checkpoint: Arc<Checkpoint>,
    held: Vec<HeldFile>,
    queue: mpsc::Sender<Part>,
) -> Result<(), Error> {
    let by_number = |HeldFile { file, bytes, checksum, header_checksum }| {
        (FileNumber(file), FilePrefix { bytes, checksum, header_checksum })
    };
    let held: BTreeMap<_, _> = held.into_iter().map(by_number).collect();
    for &file in checkpoint.snapshot.listing().files.keys() {
        let held = held.get(&file).copied().unwrap_or_default();
        let opened = on_disk(member, (checkpoint.clone(), file, held), |(checkpoint, file, held)| {
            checkpoint.snapshot.send(*file, *held)
        });
        let (mut outgoing, _) = opened.await?;
        loop {
            let piece;
            (piece, outgoing) = on_disk(member, outgoing, next_piece).await?;
            let Some(Piece { offset, bytes, checksum, .. }) = piece? else { break };
            let piece = Part::Piece(FilePiece { file: file.0, offset, data: bytes, checksum });
            match timeout(STALL_TIMEOUT, queue.send(piece)).await {
                Ok(Ok(())) => {}
                Ok(Err(_)) => return Err(Kind::Stopping.because("the client has left")),
                Err(_) => {
                    let detail = format!("the client took nothing for {} s", STALL_TIMEOUT.as_secs());
                    return Err(Kind::ReadTimedOut.because(detail));
                }
            }
        }
        checkpoint.snapshot.release(file);
    }
    Ok(())
}

fn short_of_space() -> Error {
    Kind::NoSpace.because(
        "the node's disk is too short of space to keep the backup's files; raise its --max-disk, write \
         less meanwhile, or back up to a faster disk",
    )
}

type Messages = BoxStream<'static, Result<BackupResponse, Status>>;

#[tonic::async_trait]
impl Backup for Backups {
    type TakeStream = Messages;

    async fn take(&self, request: Request<BackupRequest>) -> Result<Response<Messages>, Status> {
        let call = self.backend.for_request(&request);
        let is_current = request.metadata().contains_key(READS_TOMBSTONES);
        let reader = if is_current { Reader::Current } else { Reader::WithoutTombstones };
        let (_, messages) = self.start(&call, request.into_inner(), reader).await?;
        Ok(messages.into())
    }
}

impl Backups {
    pub async fn start(
        &self,
        call: &CallContext,
        request: BackupRequest,
        reader: Reader,
    ) -> Result<(Listing, Messages), Error> {
        let BackupRequest { allow_stale, held } = request;
        if allow_stale {
            call.reads.wait_for_initial_catch_up().await?
        } else {
            call.reads.linearize().await?
        }
        let member = call.member.clone();
        let revoked = CancellationToken::new();
        let prepared = timeout(PREPARATION_TIMEOUT, self.prepare(reader, revoked.clone())).await;
        let (start, checkpoint) = prepared.map_err(|_| {
            Kind::ReadTimedOut.because(format!("the backup has no checkpoint after {PREPARATION_TIMEOUT:?}"))
        })??;
        // Checked after the checkpoint, by rules that are no older than the data to be sent.
        call.authorizer.rights().await?.require_root()?;
        let listing = checkpoint.snapshot.listing().clone();
        let revision = listing.revision;
        let (queue, mut queued) = mpsc::channel(MAX_QUEUED_PIECES);
        // The outcome has a channel of its own, so that a full queue cannot hold it back.
        let (report, outcome) = oneshot::channel();
        call.member.tasks().spawn_request("backup", async move {
            let sending = catch_request_panic("backup", send(&member, checkpoint.into(), held, queue));
            let sent = match revoked.run_until_cancelled(sending).await {
                Some(Ok(sent)) => sent,
                Some(Err(panicked)) => Err(panicked.into()),
                None => Err(short_of_space()),
            };
            match &sent {
                Ok(()) => tracing::info!("backup: revision {revision} is sent"),
                Err(error) => tracing::warn!("backup: revision {revision} is given up: {}", error.detail),
            }
            _ = report.send(sent);
            Ok(())
        });
        let parts = stream::iter([Part::Start(start)]).chain(stream::poll_fn(move |cx| queued.poll_recv(cx)));
        // The node drops the task when it stops, and the stream must not look complete then.
        let failure = outcome.map(|sent| stream::iter(sent.unwrap_or_else(|_| Err(Error::stopping())).err()));
        let messages = parts.map(|part| Ok(BackupResponse { part: Some(part) }));
        Ok((listing, messages.chain(failure.flatten_stream().map(|error| Err(error.into()))).boxed()))
    }
}
