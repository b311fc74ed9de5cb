//! The master's side of a network restore.
//!
//! It takes a checkpoint, and sends its files one by one. After a broken connection it asks how much of each
//! file the replica has, and goes on from there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Fault, FileHolder, FilePrefix, Mark, Outgoing, Piece, Snapshot};
use matchpoint_vlsn::{EntryId, FileNumber, Vlsn};
use openraft::raft::StreamAppendError;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Code, Status};

use crate::feeder::progress::{Protection, revoke};
use crate::feeder::{Feeders, Target};
use crate::proto;
use crate::proto::restore_request::{self, Step};
use crate::raft::storage::Store;
use crate::raft::types::{RaftVote, raft_id};
use crate::raft::wire::{self, AppendRequest};
use crate::repair::restore::receiver::TICKET;
use crate::runtime::events::{Event, Marked};
use crate::transport::connections::{Client, cause, within};

/// A transfer that makes no progress for this long lets go of its checkpoint. The next one takes
/// another, and goes on from the files that the two share.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a transfer waits for the repair of one place in its files.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY_DELAY: Duration = Duration::from_millis(200);
/// The wait after a replica had no space. It is long, since each attempt costs the master a checkpoint.
const NO_SPACE_DELAY: Duration = Duration::from_secs(3);

/// Brings one replica to where it holds `needed`.
pub(crate) struct Sender {
    target: Target,
    vote: RaftVote,
    needed: EntryId,
    client: Client,
    transfer: Option<SnapshotTransfer>,
    last_progress: Instant,
    /// What the replica has last asked this node to vouch for.
    ticket: Option<u64>,
}

/// One checkpoint on its way, over as many connections as it takes.
struct SnapshotTransfer {
    snapshot: Arc<Snapshot>,
    /// The log after the checkpoint, which the replica is fed next.
    protection: Protection,
    /// The files that the replica has had whole, and which are therefore released.
    copied: BTreeMap<FileNumber, FilePrefix>,
    sent_bytes: u64,
}

fn stopped(cause: impl ToString) -> Status {
    Status::aborted(cause.to_string())
}

/// Waits for the repair of any damage that it meets.
async fn next_piece(store: &Arc<Store>, mut outgoing: Outgoing) -> Result<(Option<Piece>, Outgoing), Status> {
    let deadline = Instant::now() + REPAIR_TIMEOUT;
    loop {
        let mut repairs = store.repairs.subscribe();
        let read = move |_: &_| match outgoing.next_piece() {
            piece @ (Ok(_) | Err(Fault::Damage { .. })) => Ok((piece, outgoing)),
            Err(fault) => Err(fault),
        };
        let piece;
        (piece, outgoing) = store.run(read).await.map_err(stopped)?;
        match piece {
            Ok(piece) => return Ok((piece, outgoing)),
            Err(damage) if outgoing.is_outdated() || !store.is_repairable(&damage) => {
                return Err(stopped(damage));
            }
            Err(damage) => _ = timeout_at(deadline, repairs.changed()).await.map_err(|_| stopped(damage))?,
        }
    }
}

impl Sender {
    pub fn new(target: Target, vote: RaftVote, needed: EntryId) -> Self {
        let client = target.route.bulk_client();
        Self { target, vote, needed, client, transfer: None, last_progress: Instant::now(), ticket: None }
    }

    /// Returns the replica's vote, once it holds the entry or has voted in a later term.
    pub async fn run(mut self, feeders: &Feeders) -> Result<RaftVote, Status> {
        loop {
            // An attempt begins with a heartbeat, which would keep the replica from voting for another master.
            while feeders.is_silent() {
                sleep(RETRY_DELAY).await;
            }
            let status = match self.attempt().await {
                Ok(Some(vote)) => return Ok(vote),
                Ok(None) => continue,
                Err(status) => status,
            };
            let is_revoked = self.transfer.as_ref().is_some_and(|t| t.protection.revoked.is_cancelled());
            let is_final = matches!(status.code(), Code::Aborted | Code::ResourceExhausted);
            if (is_revoked || is_final || self.last_progress.elapsed() > STALL_TIMEOUT)
                && self.transfer.take().is_some()
            {
                self.log_step(None, format!("is put off: {}", cause(&status)));
            }
            sleep(if status.code() == Code::ResourceExhausted { NO_SPACE_DELAY } else { RETRY_DELAY }).await;
            if self.transfer.is_none() {
                return Err(status);
            }
            self.client = self.target.route.bulk_client();
        }
    }

    fn log_step(&self, mark: Option<Mark>, what: String) {
        let replica = self.target.route.name();
        let event = Event::Restore(format!("the transfer to {replica} {what}"));
        self.target.store.events.emit(Marked { event, mark, member: Some(replica.into()) });
    }

    /// `None` if the files have been sent, so that it is time to ask again.
    async fn attempt(&mut self) -> Result<Option<RaftVote>, Status> {
        let prev_log_id = Some(raft_id(self.needed));
        let probe = AppendRequest { vote: self.vote, prev_log_id, entries: Vec::new(), leader_commit: None };
        let probe = wire::encode_append(self.target.route.envelope, &probe);
        match wire::decode_result(within(PROBE_TIMEOUT, self.client.heartbeat(probe)).await?)? {
            Err(StreamAppendError::HigherVote(vote)) if vote > self.vote => return Ok(Some(vote)),
            // openraft takes any vote that is not higher as proof that the replica holds the entry.
            Err(StreamAppendError::HigherVote(_)) => {
                return Err(Status::failed_precondition("it follows another master of the same term"));
            }
            Err(StreamAppendError::Conflict(_)) => {}
            Ok(_) => {
                self.hand_to_feeder();
                return Ok(Some(self.vote));
            }
        }
        let mut transfer = match self.transfer.take() {
            Some(transfer) => transfer,
            None => self.prepare().await?,
        };
        let revoked = transfer.protection.revoked.clone();
        let sent = revoked.run_until_cancelled(self.send(&mut transfer)).await;
        self.transfer = Some(transfer);
        sent.unwrap_or_else(|| Err(stopped("the master's disk has no room to keep its files"))).map(|()| None)
    }

    fn hand_to_feeder(&mut self) {
        let transfer = self.transfer.take();
        transfer.as_ref().inspect(|t| {
            self.log_step(Some(Mark::RestoreComplete), format!("is complete, after {} bytes", t.sent_bytes))
        });
        let replica = &mut *self.target.replica.lock();
        replica.reported = replica.reported.max(Some(self.needed.vlsn));
        replica.was_restored = true;
        if let Some(SnapshotTransfer { protection, .. }) = transfer {
            replica.protection = Some(protection);
            replica.lost_at = Some(Instant::now());
            replica.report = None;
        }
    }

    async fn prepare(&mut self) -> Result<SnapshotTransfer, Status> {
        let Target { store, route, replica } = &self.target;
        let holder = FileHolder::Restore(route.name().into());
        let protection = Protection::new(&store.engine, holder.clone(), Vlsn(0));
        replica.lock().protection = None;
        let revoke = revoke(&protection.revoked);
        let snapshot =
            store.run(move |store| store.engine.snapshot(holder, revoke)).await.map_err(stopped)?;
        let snapshot = snapshot.ok_or_else(|| stopped("the master has no room for a checkpoint"))?;
        let listing = snapshot.listing();
        protection.guard.advance(listing.entry.vlsn.next());
        let (files, bytes) = (listing.files.len(), listing.total_bytes());
        self.log_step(
            Some(Mark::RestoreBegun),
            format!("begins: {files} files of {bytes} bytes, up to {}", listing.entry),
        );
        self.last_progress = Instant::now();
        Ok(SnapshotTransfer { snapshot: snapshot.into(), protection, copied: BTreeMap::new(), sent_bytes: 0 })
    }

    async fn send(&mut self, transfer: &mut SnapshotTransfer) -> Result<(), Status> {
        let id = self.target.store.host.random();
        let snapshot = transfer.snapshot.clone();
        self.step(id, Step::Begin(snapshot.listing().encode())).await?;
        for &file in snapshot.listing().files.keys() {
            let reply = self.step(id, Step::Ask(file.0)).await?;
            let proto::RestoreReply { held_bytes: bytes, held_checksum: checksum, header_checksum } = reply;
            let held = FilePrefix { bytes, checksum, header_checksum };
            match transfer.copied.get(&file) {
                Some(&whole) if whole == held => {
                    let (offset, checksum) = (whole.bytes, Some(whole.checksum));
                    self.send_piece(id, Piece { file, offset, bytes: Default::default(), checksum }).await?;
                }
                Some(_) => return Err(stopped(format!("the replica has lost file {file} since it got it"))),
                None => self.send_file(id, transfer, file, held).await?,
            }
        }
        self.step(id, Step::Finish(proto::Empty {})).await.map(drop)
    }

    async fn send_file(
        &mut self,
        id: u64,
        transfer: &mut SnapshotTransfer,
        file: FileNumber,
        held: FilePrefix,
    ) -> Result<(), Status> {
        let (store, snapshot) = (self.target.store.clone(), transfer.snapshot.clone());
        let opened = timeout(REPAIR_TIMEOUT, store.run_repaired(move |_| snapshot.send(file, held))).await;
        let mut outgoing =
            opened.map_err(|_| stopped(format!("file {file} is damaged")))?.map_err(stopped)?;
        let mut is_first = true;
        loop {
            let piece;
            (piece, outgoing) = next_piece(&store, outgoing).await?;
            let Some(piece) = piece else { return Ok(()) };
            let is_last = piece.checksum.is_some();
            if std::mem::take(&mut is_first) && piece.offset > 0 {
                tracing::debug!(
                    mark = Mark::RestoreFileResumed.name(),
                    mark.member = self.target.route.name(),
                    "restore: {} resumes file {file} at {}",
                    self.target.route.name(),
                    piece.offset
                );
            }
            transfer.sent_bytes += piece.bytes.len() as u64;
            self.send_piece(id, piece).await?;
            self.last_progress = Instant::now();
            if is_last {
                transfer.copied.insert(file, outgoing.sent());
                transfer.snapshot.release(file);
                tracing::debug!(
                    mark = Mark::RestoreFileSent.name(),
                    mark.member = self.target.route.name(),
                    "restore: {} has file {file}",
                    self.target.route.name()
                );
            }
        }
    }

    async fn send_piece(
        &mut self,
        id: u64,
        Piece { file, offset, bytes, checksum }: Piece,
    ) -> Result<(), Status> {
        self.step(id, Step::Piece(restore_request::Piece { file: file.0, offset, bytes, checksum }))
            .await
            .map(drop)
    }

    async fn step(&mut self, transfer: u64, step: Step) -> Result<proto::RestoreReply, Status> {
        let Target { store, route, .. } = &self.target;
        let vouched_ticket = Some(self.ticket.filter(|&ticket| store.vouch(ticket)).unwrap_or(0));
        let envelope = Some(route.envelope);
        let request = proto::RestoreRequest { envelope, transfer, step: Some(step), vouched_ticket };
        let reply = within(STALL_TIMEOUT, self.client.restore(request)).await;
        let ticket_in = |refusal: &Status| refusal.metadata().get(TICKET)?.to_str().ok()?.parse().ok();
        self.ticket = reply.as_ref().err().and_then(ticket_in);
        reply
    }
}
