//! `--follow`: repeats etcd's changes in the group, each at its own revision, until the operator cuts over.
//!
//! The watch starts before the first copy, because etcd may compact its history while that runs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use matchpoint_client::etcd::event::EventType;
use matchpoint_client::etcd::{CompactionRequest, Event, WatchCreateRequest};
use matchpoint_client::v1::AdoptRequest;
use matchpoint_client::{Client, Code, Error};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, interval_at, sleep_until, timeout};

use super::leases::{held, set_leases};
use super::source::Source;
use crate::commands::copy::etcd::contents::{
    MAX_QUESTIONS, count, count_at, ended_lease, read_lease, read_leases,
};
use crate::commands::copy::etcd::shown;
use crate::process::signals::StopSignals;
use crate::text::remark;

/// Changes beyond this much wait in etcd.
const MAX_QUEUED_BYTES: usize = 512 << 20;
/// What an event takes in memory beside its key and value.
const EVENT_BYTES: usize = 512;
/// A request ends with the revision that brings it to this size.
const BATCH_BYTES: usize = 1 << 20;
/// How often the leases that have ended in etcd are let go, and the others held anew.
const HOLD_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// The cut-over goes ahead only after so long without a put. Deletions may be those of leases that end.
const QUIET_TIME: Duration = Duration::from_secs(3);
/// At the cut-over, how long etcd may take to send a change that it has made.
const LAST_CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

fn revision_of(event: &Event) -> i64 {
    event.kv.as_ref().map_or(0, |pair| pair.mod_revision)
}

fn bytes_of(events: &[Event]) -> usize {
    events.iter().map(|event| event.encoded_len() + EVENT_BYTES).sum()
}

type Queued = Result<(Vec<Event>, OwnedSemaphorePermit), Error>;

pub struct Follower {
    etcd: Client,
    /// The permits bound it.
    changes: mpsc::UnboundedReceiver<Queued>,
    /// The revision of the last put that has been repeated, and the start of its key.
    last_put: Option<(i64, String)>,
    first_revision: i64,
    /// etcd's revision at the signal to cut over, until a later put calls that off.
    cut_over: Option<i64>,
    _watching: JoinSet<()>,
}

impl Follower {
    /// Starts to gather the changes after `revision`.
    pub async fn start(etcd: &Client, revision: i64) -> Result<Self, Error> {
        let all = WatchCreateRequest { key: "\0".into(), range_end: "\0".into(), ..Default::default() };
        let mut watch = etcd.watch(WatchCreateRequest { start_revision: revision + 1, ..all }).await?;
        let ((queue, changes), room) =
            (mpsc::unbounded_channel(), Arc::new(Semaphore::new(MAX_QUEUED_BYTES)));
        let mut watching = JoinSet::new();
        watching.spawn(async move {
            loop {
                let events = match watch.next_events().await {
                    Ok(response) => response.events,
                    Err(Error::Unavailable(_)) => continue,
                    Err(error) => return drop(queue.send(Err(error))),
                };
                let bytes = bytes_of(&events).min(MAX_QUEUED_BYTES) as u32;
                let permit = room.clone().acquire_many_owned(bytes).await.expect("it is never closed");
                _ = queue.send(Ok((events, permit)));
            }
        });
        Ok(Self {
            etcd: etcd.clone(),
            changes,
            last_put: None,
            first_revision: revision,
            cut_over: None,
            _watching: watching,
        })
    }

    /// Follows until a signal, if `accepts_writes` or etcd has no put for a while after it. `copy` says all along what
    /// the group has.
    pub async fn run(
        &mut self,
        group: &Client,
        copy: &mut Source,
        signals: &mut StopSignals,
        accepts_writes: bool,
    ) -> anyhow::Result<()> {
        let mut holds = interval_at(Instant::now() + HOLD_INTERVAL, HOLD_INTERVAL);
        let mut goal = Some(count(&self.etcd).await?.0.revision);
        let mut quiet_until = None;
        loop {
            if goal.take_if(|&mut goal| copy.revision >= goal).is_some() {
                remark(&format!(
                    "following etcd from revision {}; stop its writers, and then press Ctrl-C to finish",
                    copy.revision
                ));
            }
            if self.calls_off_cut_over() {
                quiet_until = None;
            }
            tokio::select! {
                biased;
                () = signals.next() => {
                    ensure!(quiet_until.is_none(), "interrupted");
                    if accepts_writes {
                        return Ok(());
                    }
                    self.cut_over = Some(count(&self.etcd).await?.0.revision);
                    quiet_until = Some(Instant::now() + QUIET_TIME);
                }
                _ = holds.tick() => {
                    self.drop_ended_leases(group, copy).await?;
                    set_leases(group, copy.leases.values().map(held)).await?;
                }
                first = self.changes.recv() => self.repeat(first, group, copy).await?,
                () = sleep_until(quiet_until.unwrap_or_else(Instant::now)), if quiet_until.is_some() => return Ok(()),
            }
        }
    }

    /// Whether etcd has had a put since the signal. The operator is then told to give another.
    fn calls_off_cut_over(&mut self) -> bool {
        let Some((revision, key)) = &self.last_put else { return false };
        let is_overtaken = self.cut_over.take_if(|signalled| revision > signalled).is_some();
        if is_overtaken {
            remark(&format!(
                "etcd is still written to, last at \"{key}\"; stop that writer, and press Ctrl-C again"
            ));
        }
        is_overtaken
    }

    /// Brings the group to etcd's present revision, and lets the leases end that have ended by then.
    async fn drop_ended_leases(&mut self, group: &Client, copy: &mut Source) -> anyhow::Result<()> {
        let listed: BTreeSet<_> = self.etcd.leases().await?.leases.iter().map(|lease| lease.id).collect();
        let unlisted: Vec<_> = copy.leases.keys().copied().filter(|id| !listed.contains(id)).collect();
        // Their keys are deleted by this revision.
        let goal = count(&self.etcd).await?.0.revision;
        while copy.revision < goal {
            let first = timeout(LAST_CHANGE_TIMEOUT, self.changes.recv()).await;
            let first = first.map_err(|_| anyhow!("etcd has not sent its revision {}", copy.revision + 1))?;
            self.repeat(first, group, copy).await?;
        }
        // An id may have been granted again since the list.
        let ask = async |id| anyhow::Ok(read_lease(&self.etcd, id).await?.is_none().then_some(id));
        let ended: Vec<_> =
            stream::iter(unlisted).map(ask).buffer_unordered(MAX_QUESTIONS).try_collect().await?;
        let ended: BTreeSet<_> = ended.into_iter().flatten().collect();
        copy.leases.retain(|id, _| !ended.contains(id));
        Ok(set_leases(group, ended.into_iter().map(ended_lease)).await?)
    }

    /// Copies the last changes, and notes the time that each lease has left. Returns the group's revision, unless one
    /// of those changes was a put, so that the following has to go on.
    pub async fn finish(&mut self, group: &Client, copy: &mut Source) -> anyhow::Result<Option<i64>> {
        let leases = read_leases(&self.etcd).await?;
        // The group may lack those that have no key.
        copy.leases.extend(leases);
        set_leases(group, copy.leases.values().map(held)).await?;
        loop {
            self.drop_ended_leases(group, copy).await?;
            if self.calls_off_cut_over() {
                return Ok(None);
            }
            copy.keys = count_at(&self.etcd, copy.revision).await?.1;
            let (header, keys) = count(group).await?;
            ensure!(
                (header.revision, keys) == (copy.revision, copy.keys),
                "the group's keys are not etcd's; did something else write to it?"
            );
            // The lease of a writer that has just stopped may have ended meanwhile.
            if self.cut_over.is_none() || count(&self.etcd).await?.0.revision == copy.revision {
                break;
            }
        }
        // The first revision was copied without its events, so no watch may start there.
        if copy.revision == self.first_revision {
            group.adopt(AdoptRequest { continue_after: copy.revision, ..Default::default() }).await?;
        } else {
            match group
                .compact(CompactionRequest { revision: self.first_revision + 1, physical: false })
                .await
            {
                Ok(_) | Err(Error::Refused { code: Code::OutOfRange, .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Some(count(group).await?.0.revision))
    }

    /// Repeats `first`, and what else has come, in requests of whole revisions.
    async fn repeat(
        &mut self,
        first: Option<Queued>,
        group: &Client,
        copy: &mut Source,
    ) -> anyhow::Result<()> {
        let lost = |error| anyhow!("cannot follow etcd: {error}");
        let (mut events, _room) = first.ok_or_else(|| anyhow!("etcd's watch has ended"))?.map_err(lost)?;
        let mut bytes = bytes_of(&events);
        while bytes < BATCH_BYTES
            && let Ok(next) = self.changes.try_recv()
        {
            let (more, _) = next.map_err(lost)?;
            bytes += bytes_of(&more);
            events.extend(more);
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let mut revisions = events.chunk_by(|a, b| revision_of(a) == revision_of(b)).peekable();
        while let Some(revision) = revisions.next() {
            batch.extend_from_slice(revision);
            bytes += bytes_of(revision);
            if bytes >= BATCH_BYTES || revisions.peek().is_none() {
                bytes = 0;
                self.send(std::mem::take(&mut batch), group, copy).await?;
            }
        }
        Ok(())
    }

    async fn send(&mut self, events: Vec<Event>, group: &Client, copy: &mut Source) -> anyhow::Result<()> {
        let put =
            events.iter().rfind(|event| event.r#type() == EventType::Put).and_then(|event| event.kv.as_ref());
        self.last_put = put.map(|pair| (pair.mod_revision, shown(&pair.key))).or(self.last_put.take());
        let mut new = Vec::new();
        for id in events.iter().filter_map(|event| Some(event.kv.as_ref()?.lease)) {
            if id != 0 && !copy.leases.contains_key(&id) {
                let lease = read_lease(&self.etcd, id).await?.unwrap_or(ended_lease(id));
                copy.leases.insert(id, lease);
                new.push(held(&lease));
            }
        }
        let last = events.last().map_or(copy.revision, revision_of);
        let repeated = group.replay(copy.revision, new, events).await;
        repeated.map_err(|error| anyhow!("cannot repeat etcd's revisions up to {last}: {error}"))?;
        copy.revision = last;
        Ok(())
    }
}
