//! A large value of a native response, which stays in the log until the client takes it.
//!
//! A response that waits for its client then holds a place in one log file, and no copy.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use matchpoint_engine::{DatabaseId, Fault, ValueReader, Version, View};
use matchpoint_replication::{Member, blocking, revoke};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use crate::damage::RepairWait;
use crate::error::{Error, Kind};
use crate::memory::{Account, Reservation};

/// One job on the disk reads up to this many pieces, if the connection has room for them.
const MAX_PIECES: usize = 8;

/// A value that has been verified.
pub(crate) struct LargeValue {
    reader: ValueReader,
    piece_bytes: usize,
    /// Cancelled when the disk needs the value's file.
    revoked: CancellationToken,
    _first_pieces: Option<Reservation>,
}

/// The bytes of a [`LargeValue`], which are read as this is polled.
pub(crate) struct Pieces {
    pub total_bytes: usize,
    pub stream: BoxStream<'static, Result<Bytes, Error>>,
}

impl LargeValue {
    /// Waits for the disk.
    pub fn open(
        view: &View,
        database: DatabaseId,
        key: &[u8],
        version: Version,
        piece_bytes: usize,
    ) -> Result<Self, Fault> {
        let revoked = CancellationToken::new();
        let reader = ValueReader::detached(view, database, key, version, piece_bytes, revoke(&revoked))?;
        Ok(Self { reader, piece_bytes, revoked, _first_pieces: None })
    }

    /// Two pieces are read whether or not there is room. Charging them at once keeps further reads from starting.
    pub fn charged_to(self, memory: &Account) -> Self {
        Self { _first_pieces: Some(memory.charge(2 * self.piece_bytes)), ..self }
    }

    /// A task keeps the place, so that it is given up if the disk needs it, even while the client takes nothing.
    pub fn into_pieces(self, member: &Arc<Member>, memory: &Account) -> Pieces {
        let total_bytes = self.reader.remaining_bytes();
        let (start, started) = oneshot::channel();
        let (sender, mut receiver) = mpsc::channel(1);
        let (end, ended) = oneshot::channel();
        let revoked = self.revoked.clone();
        let sending = self.send(member.clone(), memory.clone(), sender);
        member.tasks().spawn_request("large value", async move {
            let work = async { if started.await.is_ok() { sending.await } else { Ok(()) } };
            revoked.run_until_cancelled(work).await.map(|result| end.send(result));
            Ok(())
        });
        let mut start = Some(start);
        let pieces = stream::poll_fn(move |cx| {
            start.take().map(|start| start.send(()));
            receiver.poll_recv(cx)
        });
        let cut_short =
            |_| Err(Kind::ReadTimedOut.because("the node has had to give up a value that it was sending"));
        let failure = ended.map(move |result| stream::iter(result.unwrap_or_else(cut_short).err().map(Err)));
        Pieces { total_bytes, stream: pieces.map(Ok).chain(failure.flatten_stream()).boxed() }
    }

    async fn send(
        self,
        member: Arc<Member>,
        memory: Account,
        sender: mpsc::Sender<Bytes>,
    ) -> Result<(), Error> {
        let Self { mut reader, piece_bytes, _first_pieces, .. } = self;
        let mut repairs = RepairWait::default();
        while reader.remaining_bytes() > 0
            && let Ok(slot) = sender.reserve().await
        {
            // Other responses may wait behind this one, and fill the account. So one piece is read in any case.
            let count = (memory.room_bytes() / piece_bytes / 2).clamp(1, MAX_PIECES);
            let _reading = memory.charge(count * piece_bytes);
            let read = move || {
                let mut bytes = Vec::with_capacity(reader.remaining_bytes().min(count * piece_bytes));
                let result = (0..count).try_for_each(|_| {
                    reader.next_piece().map(|piece| bytes.extend_from_slice(&piece.unwrap_or_default()))
                });
                (result, bytes, reader)
            };
            let (result, bytes);
            (result, bytes, reader) = blocking(member.host(), read).await;
            slot.send(memory.hold(bytes.into()));
            if let Err(fault) = result {
                repairs.after(&member, fault).await?;
            }
        }
        Ok(())
    }
}
