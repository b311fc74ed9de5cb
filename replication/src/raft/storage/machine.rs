//! openraft's state machine, on the engine's tree.
//!
//! Its snapshots hold no data. They are only entry ids, which tell openraft how far it may purge and what a
//! replica must hold to be fed. A replica that is further behind gets the files by a network restore
//! ([`crate::repair::restore`]), and swaps them in while its openraft is stopped.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use matchpoint_engine::{Applied, Entry, EntryKind};
use matchpoint_vlsn::Vlsn;
use openraft::RaftSnapshotBuilder;
use openraft::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use tokio::time::Instant;

use super::{LogStore, Store};
use crate::raft::members::decode_membership;
use crate::raft::types::{RaftEntry, RaftId, Types, entry_id, is_placeholder, raft_id, stored_entry};

/// Readers see progress at least this often during a long catch-up.
const APPLY_BYTES: usize = 1 << 20;

pub(crate) type RaftSnapshot = SnapshotOf<Types, ()>;

#[derive(Clone)]
pub(crate) struct StateMachine {
    store: Arc<Store>,
    log: LogStore,
}

fn describe(applied: &Applied) -> io::Result<SnapshotMetaOf<Types>> {
    let mut meta = SnapshotMetaOf::<Types> { last_log_id: applied.entry.map(raft_id), ..Default::default() };
    if let Some((id, payload)) = &applied.membership {
        let membership = decode_membership(payload).map_err(io::Error::other)?;
        meta.last_membership = StoredMembershipOf::<Types>::new(Some(raft_id(*id)), membership);
    }
    Ok(meta)
}

impl StateMachine {
    pub fn new(store: Arc<Store>) -> Self {
        Self { log: LogStore::new(store.clone()), store }
    }

    /// The first of `entries` that make up [`APPLY_BYTES`], and at least one. Placeholders are read from the log.
    async fn first_piece(&mut self, entries: &[RaftEntry]) -> io::Result<Vec<Entry>> {
        if !is_placeholder(&entries[0]) {
            let mut bytes = 0;
            let fits = |entry: &Entry| {
                let has_room = bytes < APPLY_BYTES;
                bytes += entry.weight_bytes();
                has_room
            };
            let whole = entries.iter().take_while(|entry| !is_placeholder(entry));
            return Ok(whole.map(stored_entry).take_while(fits).collect());
        }
        let first = entry_id(entries[0].log_id);
        let piece =
            self.log.read_stored(first.vlsn..Vlsn(first.vlsn.0 + entries.len() as u64), APPLY_BYTES).await?;
        let is_as_named = piece.iter().zip(entries).all(|(read, named)| read.id == entry_id(named.log_id));
        self.store.halt_on_panic(|| {
            assert!(!piece.is_empty() && is_as_named, "the log lacks committed entries from {first}");
        });
        Ok(piece)
    }

    async fn apply_piece(&self, entries: Vec<Entry>) -> io::Result<()> {
        self.store.wait_for_room_to_apply().await.map_err(io::Error::other)?;
        let announce = |store: &Store, receipts: Vec<u64>| {
            store.receipts.redeem(&receipts);
            store.applied.send_replace(store.engine.view().applied().entry);
        };
        let apply_quickly = || {
            let applied = self.store.engine.apply_quickly(&entries)?;
            Some(applied.map(|receipts| announce(&self.store, receipts)))
        };
        let quick = self.store.halt_on_panic(apply_quickly);
        let applied =
            match quick.filter(|quick| !quick.as_ref().is_err_and(|fault| self.store.is_repairable(fault))) {
                Some(applied) => self.store.halt_on(applied),
                None => {
                    let entries: Arc<[Entry]> = entries.into();
                    self.store
                        .run_repaired(move |store| {
                            store.engine.apply(&entries).map(|receipts| announce(store, receipts))
                        })
                        .await
                }
            };
        applied.map_err(io::Error::other)
    }

    /// It does not wait for room, since reads would have to wait with it.
    async fn save_membership(&self) -> io::Result<()> {
        match self.store.run(Store::save_membership).await {
            Err(fault) if !self.store.can_wait_for_room(&fault) => Err(io::Error::other(fault)),
            _ => Ok(()),
        }
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = ();
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<RaftId>, StoredMembershipOf<Types>)> {
        describe(self.store.engine.view().applied()).map(|meta| (meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (entries, responders): (Vec<_>, Vec<_>) = entries.try_collect().await?;
        let mut rest = &entries[..];
        while !rest.is_empty() {
            *self.store.applying_since.lock() = Some(Instant::now());
            let piece = self.first_piece(rest).await?;
            rest = &rest[piece.len()..];
            let changes_members = piece.iter().any(|entry| entry.kind == EntryKind::Membership);
            self.apply_piece(piece).await?;
            if changes_members {
                self.save_membership().await?;
            }
        }
        *self.store.applying_since.lock() = None;
        responders.into_iter().flatten().for_each(|responder| responder.send(()));
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder(self.store.engine.view().applied().clone())
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, (): ()) -> io::Result<()> {
        Err(io::Error::other("a snapshot is installed only by a network restore"))
    }

    /// Names the last purged entry, which is the oldest that openraft accepts. The older the snapshot, the
    /// more replicas hold it already and need no restore.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<RaftSnapshot>> {
        let Some(last) = *self.store.purge_target.lock() else { return Ok(None) };
        let meta = SnapshotMetaOf::<Types> { last_log_id: Some(raft_id(last)), ..Default::default() };
        Ok(Some(RaftSnapshot { meta, snapshot: () }))
    }
}

/// Lets openraft purge whatever is applied. The engine asks only for what a checkpoint includes.
pub(crate) struct Builder(Applied);

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = ();

    async fn build_snapshot(&mut self) -> io::Result<RaftSnapshot> {
        Ok(RaftSnapshot { meta: describe(&self.0)?, snapshot: () })
    }
}
