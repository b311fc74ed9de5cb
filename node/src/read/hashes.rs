//! Hashes of all the keys that a revision sees, with which tools compare members.
//!
//! Such a tool picks the revision of a compaction, and may ask after a later one has passed it. So a node hashes each
//! revision that a client compacts at, and keeps the last few results, as etcd does. That reads every value. So it is
//! done only for a store that etcd could hold, and takes only a small share of the time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Digest, View};
use matchpoint_replication::{Halt, Member};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::Reads;
use crate::error::{Error, Kind};
use crate::eval::automatic_floor;

/// A hash is taken in stretches of this size, so that it holds no files and other reads get turns.
const STRETCH_BYTES: usize = 16 << 20;
const KEPT_HASHES: usize = 10;
const MAX_HASHED_BYTES: u64 = 8 << 30;
/// How often a node looks for a compaction that another node was asked for.
const POLL: Duration = Duration::from_millis(500);
/// A hash that takes longer than this is followed by a pause of so many times its length.
const BRIEF: Duration = Duration::from_millis(100);
const PAUSE_PER_HASH: u32 = 20;

#[derive(Clone, Copy)]
pub(crate) struct RevisionHash {
    pub revision: u64,
    pub hash: u32,
    /// The horizon when it was taken. For the hash of a compaction, the one before that.
    pub horizon: u64,
}

pub(crate) struct Hashes {
    member: Arc<Member>,
    reads: Arc<Reads>,
    /// The newest first.
    kept: Mutex<VecDeque<RevisionHash>>,
    /// Views whose horizon is yet to be hashed. Absent during a pause, when none is kept.
    due: Mutex<Option<VecDeque<Arc<View>>>>,
    has_news: Notify,
}

impl Hashes {
    pub fn new(member: Arc<Member>, reads: Arc<Reads>) -> Self {
        Self {
            member,
            reads,
            kept: Mutex::default(),
            due: Mutex::new(Some(VecDeque::new())),
            has_news: Notify::new(),
        }
    }

    /// Fails if `revision` is compacted, and its hash has not been kept.
    pub async fn of(&self, revision: u64) -> Result<RevisionHash, Error> {
        let kept = || self.kept.lock().iter().find(|kept| kept.revision == revision).copied();
        self.take(self.member.engine().view(), revision).await.or_else(|error| kept().ok_or(error))
    }

    /// Call it when this node has applied a client's compaction.
    pub fn note_compaction(&self) {
        if let Some(due) = self.due.lock().as_mut().filter(|due| due.len() < KEPT_HASHES) {
            due.push_back(self.member.engine().view());
            self.has_news.notify_one();
        }
    }

    pub async fn follow_compactions(self: Arc<Self>) -> Result<(), Halt> {
        let mut horizon = self.member.engine().view().applied().horizon;
        loop {
            let next = self.due.lock().get_or_insert_default().pop_front();
            let view = next.clone().unwrap_or_else(|| self.member.engine().view());
            if view.applied().horizon > horizon {
                let before = std::mem::replace(&mut horizon, view.applied().horizon);
                let started = Instant::now();
                drop(next);
                _ = self.keep(view, before).await;
                if started.elapsed() > BRIEF {
                    *self.due.lock() = None;
                    sleep(PAUSE_PER_HASH * started.elapsed()).await;
                }
            } else if next.is_none() {
                drop(view);
                _ = timeout(POLL, self.has_news.notified()).await;
            }
        }
    }

    /// Hashes the horizon of `view`, unless the store itself has moved it there.
    async fn keep(&self, view: Arc<View>, before: u64) -> Result<(), Error> {
        let (asked, group) = (view.clone(), self.member.group().map_or(0, |group| group.0));
        if self.member.engine().log_state().live_bytes <= MAX_HASHED_BYTES
            && self.reads.in_turn(move || automatic_floor(&asked, group)).await?.is_none()
        {
            let revision = view.applied().horizon;
            let hash = RevisionHash { horizon: before, ..self.take(view, revision).await? };
            let kept = &mut *self.kept.lock();
            kept.truncate(KEPT_HASHES - 1);
            kept.push_front(hash);
        }
        Ok(())
    }

    /// The first stretch is read from `view`, and each later one from the newest.
    async fn take(&self, mut view: Arc<View>, revision: u64) -> Result<RevisionHash, Error> {
        let (mut checksums, mut start) = (Vec::new(), Vec::new());
        loop {
            let horizon = view.applied().horizon;
            if revision < horizon {
                return Err(
                    Kind::Compacted.because(format!("the oldest revision that can be read is {horizon}"))
                );
            }
            let Digest { checksum, next, .. } =
                self.reads.in_turn(move || view.digest((revision, 0), &start, STRETCH_BYTES)).await?;
            checksums.extend(checksum.to_le_bytes());
            let Some(next) = next else {
                return Ok(RevisionHash { revision, hash: crc32fast::hash(&checksums), horizon });
            };
            (view, start) = (self.member.engine().view(), next);
        }
    }
}
