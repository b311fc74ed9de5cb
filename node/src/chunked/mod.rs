//! Large responses, produced as the client takes them, so that memory does not grow with their size.
//!
//! A response's task has its [`Source`] fill a [`Chunk`] in a blocking job, hands the chunk to the connection,
//! and repeats. A value that is larger than a chunk goes in pieces. So a response holds only a few chunks, and
//! its [`ResponsePermit`] limits how many responses run at once.
//!
//! A response that sorts needs more memory. It reserves that from the [budget](crate::memory) before it starts, and keeps
//! it to the end. So a response that has started never waits for another, and they cannot deadlock.
//!
//! `chunk` writes protobuf in parts, and `channel` carries the parts to the connection. `large_value` is
//! for a native response that is small but for one value.

mod channel;
mod chunk;
mod large_value;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Fault, ValueReader, View};
use matchpoint_replication::{Member, blocking, revoke};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

pub(crate) use self::channel::{BodyPart, Streamed, channel};
use self::chunk::StoredValue;
pub(crate) use self::chunk::{Chunk, Tail, field_bytes, put_field_start, put_message_start};
pub(crate) use self::large_value::{LargeValue, Pieces};
use crate::damage::{RepairWait, refusal};
use crate::error::{Error, Kind};
use crate::memory::{Account, Reservation};

const MAX_STREAMS: usize = 32;
/// How long a stream waits to start: for its permit and its sort memory together.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// A stream keeps its view's files alive, so it ends if the client takes no chunk for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// A sort may take half as much as the cache, within these bounds. The lower is enough to sort by the largest values.
const MIN_SORT_BYTES: u64 = 16 << 20;
const MAX_SORT_BYTES: u64 = 512 << 20;
/// A chunk is an eighth of the cache, within these bounds.
const MIN_CHUNK_BYTES: u64 = 256;
const MAX_CHUNK_BYTES: u64 = 128 << 10;

/// Produces the bytes of a gRPC response's body.
pub(crate) trait Source: Send + 'static {
    fn view(&self) -> &Arc<View>;
    /// Adds to `chunk` until that is full or nothing is left. Returns whether to call again.
    fn fill(&mut self, chunk: &mut Chunk) -> Result<bool, Fault>;
}

/// Memory to sort in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SortMemory {
    pub bytes: usize,
    /// The most that one stream may ask for.
    pub max_bytes: usize,
}

/// The right to run one chunked response.
pub(crate) struct ResponsePermit {
    sort_memory: SortMemory,
    start_by: Instant,
    /// The connection's and the node's.
    _permits: [OwnedSemaphorePermit; 2],
    reserved: Reservation,
}

impl ResponsePermit {
    pub fn sort_memory(&self) -> SortMemory {
        self.sort_memory
    }
}

pub(crate) struct Streams {
    member: Arc<Member>,
    permits: Arc<Semaphore>,
    max_sort_bytes: usize,
    pub chunk_bytes: usize,
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("the semaphore is never closed")
}

impl Streams {
    pub fn new(member: Arc<Member>, cache_bytes: u64) -> Self {
        Self {
            member,
            permits: Arc::new(Semaphore::new(MAX_STREAMS)),
            max_sort_bytes: (cache_bytes / 2).clamp(MIN_SORT_BYTES, MAX_SORT_BYTES) as usize,
            chunk_bytes: (cache_bytes / 8).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES) as usize,
        }
    }

    /// Waits for a permit. It comes with a chunk's worth of sort memory.
    pub async fn permit(&self, memory: &Account) -> Result<ResponsePermit, Error> {
        let start_by = Instant::now() + START_TIMEOUT;
        let both = async { [acquire(memory.large_reads()).await, acquire(&self.permits).await] };
        let permits = timeout_at(start_by, both).await;
        let permits = permits.map_err(|_| Kind::Busy.because("too many large reads are running"))?;
        let max_bytes = self.max_sort_bytes.min(memory.max_bytes()).max(self.chunk_bytes);
        let sort_memory = SortMemory { bytes: self.chunk_bytes, max_bytes };
        Ok(ResponsePermit { sort_memory, start_by, _permits: permits, reserved: memory.charge(0) })
    }

    /// Raises the sort memory of `permit` to `wanted_bytes`, and at least doubles it, up to the most allowed.
    pub async fn widen(
        &self,
        mut permit: ResponsePermit,
        wanted_bytes: usize,
    ) -> Result<ResponsePermit, Error> {
        // Two responses that each held memory while waiting for more could deadlock.
        permit.reserved.resize(0);
        permit.sort_memory.bytes =
            wanted_bytes.max(2 * permit.sort_memory.bytes).min(permit.sort_memory.max_bytes);
        permit.reserved =
            permit.reserved.account().reserve(permit.sort_memory.bytes, permit.start_by).await?;
        Ok(permit)
    }

    pub fn start(&self, permit: ResponsePermit, source: impl Source) -> Streamed {
        let (pieces, body) = channel();
        let pump = Pump { member: self.member.clone(), chunk_bytes: self.chunk_bytes, pieces };
        self.member.tasks().spawn_request("stream", async move {
            let _permit = permit;
            let revoked = CancellationToken::new();
            let _files = source.view().protect_for_scan(revoke(&revoked));
            // If the disk runs short, the engine takes these files back. The member logs that, and the client
            // sees its stream reset.
            match revoked.run_until_cancelled(pump.run(source)).await.unwrap_or(Ok(())) {
                Ok(()) | Err(Break::ClientLeft) => {}
                Err(Break::Stalled) => {
                    tracing::warn!(
                        "read: a client took nothing for {STALL_TIMEOUT:?}, so its stream is ended"
                    );
                }
                Err(Break::Failed(error)) => _ = pump.send(BodyPart::End(error.into())).await,
            }
            Ok(())
        });
        body
    }
}

/// Reads all that `source` would send, and keeps none of it. Waits for the disk.
pub(crate) fn rehearse(mut source: impl Source) -> Result<(), Fault> {
    loop {
        let mut chunk = Chunk::new(source.view().clone(), MAX_CHUNK_BYTES as usize);
        let more = source.fill(&mut chunk)?;
        if let Some(Tail::Damaged(_, damage)) = chunk.tail {
            return Err(damage);
        } else if !more {
            return Ok(());
        }
    }
}

/// Why a stream ends before its source does.
enum Break {
    ClientLeft,
    Stalled,
    Failed(Error),
}

struct Pump {
    member: Arc<Member>,
    chunk_bytes: usize,
    pieces: mpsc::Sender<BodyPart>,
}

impl Pump {
    async fn run(&self, mut source: impl Source) -> Result<(), Break> {
        loop {
            let mut chunk = Chunk::new(source.view().clone(), self.chunk_bytes);
            let more;
            (more, chunk, source) =
                blocking(self.member.host(), move || (source.fill(&mut chunk), chunk, source)).await;
            let more = more.map_err(|fault| Break::Failed(refusal(&self.member, fault)))?;
            // Before the bytes that announce the value, so that a failure does not cut a message short.
            let value = match chunk.tail {
                None => None,
                Some(Tail::Large(value)) => Some(value),
                Some(Tail::Damaged(value, damage)) => Some(self.open_repaired(value, damage).await?),
            };
            if !chunk.bytes.is_empty() {
                self.send(BodyPart::Data(chunk.bytes.into())).await?;
            }
            if let Some(value) = value {
                self.send_value(value).await?;
            }
            if !more {
                return self.send(BodyPart::End(tonic::Status::ok(""))).await;
            }
        }
    }

    async fn open_repaired(&self, mut value: StoredValue, mut damage: Fault) -> Result<ValueReader, Break> {
        let piece_bytes = self.chunk_bytes;
        let mut repairs = RepairWait::default();
        loop {
            repairs.after(&self.member, damage).await.map_err(Break::Failed)?;
            let opened;
            (opened, value) = blocking(self.member.host(), move || (value.open(piece_bytes), value)).await;
            match opened {
                Ok(reader) => return Ok(reader),
                Err(fault) => damage = fault,
            }
        }
    }

    async fn send_value(&self, mut value: ValueReader) -> Result<(), Break> {
        let mut repairs = RepairWait::default();
        loop {
            let piece;
            (piece, value) = blocking(self.member.host(), move || (value.next_piece(), value)).await;
            match piece {
                Ok(Some(piece)) => self.send(BodyPart::Data(piece)).await?,
                Ok(None) => return Ok(()),
                Err(fault) => repairs.after(&self.member, fault).await.map_err(Break::Failed)?,
            }
        }
    }

    async fn send(&self, piece: BodyPart) -> Result<(), Break> {
        let sent = timeout(STALL_TIMEOUT, self.pieces.send(piece)).await;
        sent.map_err(|_| Break::Stalled)?.map_err(|_| Break::ClientLeft)
    }
}
