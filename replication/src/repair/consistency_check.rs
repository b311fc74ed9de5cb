//! Compares the members' contents, so that a bug which makes them diverge does not go unnoticed.
//!
//! The master hashes a stretch of keys at its newest revision, and asks each replica for the hash of the same
//! stretch at the same revision. A pass covers every database, one stretch at a time. That way no view lives
//! long enough to keep the cleaner from deleting files, and a mismatch says where it is.
//!
//! A mismatch only raises an alarm on both nodes, since neither can tell which of them is wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use matchpoint_engine::{DatabaseId, Digest, Fault, Mark, View};
use matchpoint_vlsn::NodeId;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tonic::Status;

use crate::feeder::Feeders;
use crate::proto::CompareRequest;
use crate::raft::consensus::Consensus;
use crate::raft::members::MembersExt;
use crate::repair::{Repair, time_to_check};
use crate::runtime::alarms::AlarmKind;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::transport::connections::within;

/// How long a replica gets to reach the revision, and then to answer.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one stretch waits for repairs, and how often it looks.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(3);
const REPAIR_POLL: Duration = Duration::from_millis(50);
const MAX_STRETCH_BYTES: u32 = 16 << 20;
const SHOWN_KEY_BYTES: usize = 64;
const ALARM_SOURCE: &str = "consistency check";

/// What the current pass has shown of one replica.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It has matched in every stretch so far.
    Matches,
    /// It has missed a stretch, so this pass cannot clear it.
    Incomplete,
    Differs,
}

impl Verdict {
    fn miss_stretch(&mut self) {
        if *self == Self::Matches {
            *self = Self::Incomplete;
        }
    }
}

/// The database that follows `done` in a pass. The default one comes last.
fn database_after(view: &View, done: DatabaseId) -> Result<DatabaseId, Fault> {
    match view.database_from(DatabaseId(done.0 + 1))? {
        Some(DatabaseId::DEFAULT) => database_after(view, DatabaseId::DEFAULT),
        next => Ok(next.unwrap_or(DatabaseId::DEFAULT)),
    }
}

impl Repair {
    /// While this node is master, runs one pass in each check interval.
    pub async fn check_consistency(
        self: Arc<Self>,
        consensus: Arc<Consensus>,
        feeders: Arc<Feeders>,
    ) -> Result<(), Halt> {
        let config = &self.local.config;
        let own = Some(self.local.id);
        let mut status = self.local.watch_status();
        loop {
            _ = status.wait_for(|status| status.master == own).await;
            let passes = async {
                sleep(config.first_check_delay()).await;
                loop {
                    let started = Instant::now();
                    self.compare_all(&consensus, &feeders).await;
                    sleep_until(started + config.check_interval).await;
                }
            };
            tokio::select! {
                biased;
                _ = status.wait_for(|status| status.master != own) => {}
                () = passes => {}
            }
        }
    }

    /// On a replica: returns whether it holds the same as `master` in one stretch.
    pub async fn answer_comparison(&self, master: &str, request: CompareRequest) -> Result<bool, Status> {
        let engine = self.local.engine();
        let revision = request.revision;
        let caught_up = self.local.store.applied_when(|_| engine.view().applied().revision >= revision);
        _ = timeout(CATCH_UP_TIMEOUT, caught_up).await;
        let view = engine.view();
        if !(view.applied().horizon..=view.applied().revision).contains(&revision) {
            return Err(Status::out_of_range("it cannot read that revision"));
        }
        let own = self.digest(view, &request).await;
        let theirs = Digest {
            keys: request.keys,
            checksum: request.checksum,
            next: request.next.as_deref().map(Vec::from),
        };
        let is_same = own.map_err(|_| Status::unavailable("its files are damaged"))? == theirs;
        let is_last_stretch = request.next.is_none() && request.database == DatabaseId::DEFAULT.0;
        if !is_same {
            self.report_mismatch(master, &request);
        } else if request.has_matched && is_last_stretch {
            self.local.alarms().clear(AlarmKind::Mismatch, ALARM_SOURCE);
        }
        Ok(is_same)
    }

    async fn compare_all(&self, consensus: &Consensus, feeders: &Feeders) {
        let engine = self.local.engine();
        let mut verdicts: BTreeMap<_, _> =
            feeders.reports().into_keys().map(|node| (node, Verdict::Matches)).collect();
        let max_bytes = engine.config().checkpoint_step_bytes.min(MAX_STRETCH_BYTES as usize) as u32;
        let mut database = DatabaseId(0);
        // The first key of the next stretch, unless `database` is done.
        let mut next = None::<Bytes>;
        while (next.is_some() || database != DatabaseId::DEFAULT) && !verdicts.is_empty() {
            let view = engine.view();
            let step_started = Instant::now();
            if next.is_none() {
                let view = view.clone();
                let Ok(found) = self.read(move || database_after(&view, database)).await else { return };
                database = found;
            }
            let request = CompareRequest {
                database: database.0,
                revision: view.applied().revision,
                time_ms: view.applied().time_ms,
                start: next.unwrap_or_default(),
                max_bytes,
                ..Default::default()
            };
            let Digest { keys, checksum, next: found } = match self.digest(view, &request).await {
                Ok(digest) => digest,
                Err(damage) => {
                    let Some(lost) = self.lost_value(&damage) else { return };
                    verdicts.values_mut().for_each(Verdict::miss_stretch);
                    next = Some([&lost.key[..], &[0]].concat().into());
                    continue;
                }
            };
            next = found.map(Bytes::from);
            let request = CompareRequest { keys, checksum, next: next.clone(), ..request };
            let open = verdicts.iter_mut().filter(|(_, verdict)| **verdict != Verdict::Differs);
            join_all(
                open.map(|(&node, verdict)| self.compare_with(consensus, node, request.clone(), verdict)),
            )
            .await;
            sleep_until(step_started + time_to_check(max_bytes.into())).await;
        }
        let matched = verdicts.values().filter(|verdict| **verdict == Verdict::Matches).count();
        if matched + 1 >= consensus.members().names().len() {
            tracing::debug!(mark = Mark::ContentsMatch.name(), "compare: all members hold the same data");
            self.local.alarms().clear(AlarmKind::Mismatch, ALARM_SOURCE);
        }
    }

    async fn compare_with(
        &self,
        consensus: &Consensus,
        node: NodeId,
        request: CompareRequest,
        verdict: &mut Verdict,
    ) {
        let Some(route) = consensus.address_book.to(node) else {
            *verdict = Verdict::Incomplete;
            return;
        };
        let has_matched = *verdict == Verdict::Matches;
        let request = CompareRequest { envelope: Some(route.envelope), has_matched, ..request };
        match within(REPLY_TIMEOUT, route.connections().control.compare(request.clone())).await {
            Ok(reply) if reply.is_same => {}
            Ok(_) => {
                self.report_mismatch(route.name(), &request);
                *verdict = Verdict::Differs;
            }
            Err(_) => *verdict = Verdict::Incomplete,
        }
    }

    async fn digest(&self, view: Arc<View>, request: &CompareRequest) -> Result<Digest, Fault> {
        let database = DatabaseId(request.database);
        let at = (request.revision, request.time_ms);
        let start = request.start.clone();
        let max_bytes = request.max_bytes.min(MAX_STRETCH_BYTES) as usize;
        self.read(move || view.digest_of(database, at, &start, max_bytes)).await
    }

    /// Fails if `job` meets a lost value, or damage that is not repaired in time. Any other fault also halts
    /// the node.
    async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<T, Fault> {
        let store = &self.local.store;
        let deadline = Instant::now() + REPAIR_TIMEOUT;
        loop {
            let job = job.clone();
            match store.run(move |_| job()).await {
                Err(damage)
                    if self.describe_damage(&damage).is_some_and(|damage| !damage.is_lost)
                        && Instant::now() < deadline =>
                {
                    sleep(REPAIR_POLL).await;
                }
                result => return result,
            }
        }
    }

    fn report_mismatch(&self, other: &str, request: &CompareRequest) {
        let start = request.start[..request.start.len().min(SHOWN_KEY_BYTES)].escape_ascii();
        let database = match DatabaseId(request.database) {
            DatabaseId::DEFAULT => String::new(),
            DatabaseId(id) => format!(" of database {id}"),
        };
        let text = format!(
            "{} and {other} hold different data at revision {}, in the keys from \"{start}\" on{database}; \
             compare dumps of all members, then empty the data directory of the one that differs",
            self.local.name(),
            request.revision
        );
        self.local.events().emit(Event::Mismatch(text.clone()));
        self.local.alarms().raise(AlarmKind::Mismatch, ALARM_SOURCE, text);
    }
}
