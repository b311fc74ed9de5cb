use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use matchpoint_engine::{Applied, Entry, Snapshot};
use openraft::RaftSnapshotBuilder;
use openraft::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use parking_lot::Mutex;

use super::Store;
use crate::types::{RaftId, Types, decode_membership, raft_id, stored_entry};

/// Readers see progress at least this often during a long catch-up.
const APPLY_BYTES: usize = 1 << 20;

type RaftSnapshot = SnapshotOf<Types, Snapshot>;

#[derive(Clone)]
pub(crate) struct StateMachine {
    store: Arc<Store>,
    snapshot: Arc<Mutex<Option<Snapshot>>>,
}

fn describe(applied: &Applied) -> io::Result<SnapshotMetaOf<Types>> {
    let mut meta = SnapshotMetaOf::<Types> { last_log_id: applied.entry.map(raft_id), ..Default::default() };
    if let Some((id, payload)) = &applied.membership {
        let membership = decode_membership(payload).map_err(io::Error::other)?;
        meta.last_membership = StoredMembershipOf::<Types>::new(Some(raft_id(*id)), membership);
    }
    Ok(meta)
}

fn wrap(snapshot: Snapshot) -> io::Result<RaftSnapshot> {
    Ok(RaftSnapshot { meta: describe(snapshot.view().applied())?, snapshot })
}

impl StateMachine {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, snapshot: Arc::default() }
    }

    async fn apply_piece(&self, entries: Vec<Entry>) -> io::Result<()> {
        let apply = move |store: &Store| {
            store.receipts.redeem(&store.engine.apply(&entries)?);
            store.applied.send_replace(store.engine.view().applied().entry);
            Ok(())
        };
        self.store.run(apply).await.map_err(io::Error::other)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Snapshot;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<RaftId>, StoredMembershipOf<Types>)> {
        describe(self.store.engine.view().applied()).map(|meta| (meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        loop {
            let (mut piece, mut responders, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < APPLY_BYTES
                && let Some((entry, responder)) = entries.try_next().await?
            {
                let entry = stored_entry(&entry);
                bytes += entry.weight_bytes();
                piece.push(entry);
                responders.extend(responder);
            }
            if !piece.is_empty() {
                self.apply_piece(piece).await?;
            }
            responders.into_iter().for_each(|responder| responder.send(()));
            if bytes < APPLY_BYTES {
                return Ok(());
            }
        }
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, snapshot: Snapshot) -> io::Result<()> {
        let installed =
            self.store.run(move |store| store.engine.install(&snapshot)).await.map_err(io::Error::other)?;
        self.store.receipts.redeem_all();
        self.store.applied.send_replace(installed.view().applied().entry);
        *self.snapshot.lock() = Some(installed);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<RaftSnapshot>> {
        self.snapshot.lock().clone().map(wrap).transpose()
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = Snapshot;

    async fn build_snapshot(&mut self) -> io::Result<RaftSnapshot> {
        let snapshot = self.store.run(|store| store.engine.snapshot()).await.map_err(io::Error::other)?;
        *self.snapshot.lock() = Some(snapshot.clone());
        wrap(snapshot)
    }
}
