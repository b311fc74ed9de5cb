//! The node's own history: elections, syncups, rollbacks and sampled statistics, by time.
//!
//! It lives outside the log, so it works when the engine has stopped. No user data depends on it.
//!
//! sled gives up for good after a failed write, and has to write in order to open. So on a full volume the
//! journal leaves sled alone. It keeps the newest records in memory, shows them to readers, and stores them once
//! there is room.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use matchpoint_client::v1::{EventsRequest, JournalEvent};
use matchpoint_engine::disk::{Disk, OsDisk, lacks_room};
use matchpoint_replication::{Event, Host, Member, blocking};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, timeout};

use super::Metrics;
use crate::error::{Error, Kind};

/// Events and samples each have this limit, so that routine samples never push an election out.
const MAX_RECORDS: usize = 10_000;
/// How many records wait in memory for room on the volume. The oldest give way.
const MAX_UNSTORED_RECORDS: usize = 1000;
/// sled writes segments of half this size.
const MIN_FREE_BYTES: u64 = 1 << 20;
const MAX_TEXT_CHARS: usize = 1024;
const DEFAULT_READ_RECORDS: usize = 100;
const READ_TIMEOUT: Duration = Duration::from_secs(4);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(60);
const SAMPLE_TOPIC: &str = "statistics";
pub(crate) const ACCESS_TOPIC: &str = "access";

/// One event in a node's journal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JournalRecord {
    /// By the node's wall clock.
    pub at: SystemTime,
    /// One word, such as `election`, `syncup` or `rollback`.
    pub topic: String,
    /// As in the node's log line.
    pub text: String,
}

/// Where a node keeps its own history of events. [`SledJournal`] keeps it in the data directory.
///
/// ```
/// use matchpoint_node::{Journal, JournalRecord};
///
/// struct Printed;
///
/// impl Journal for Printed {
///     fn append(&mut self, records: &[JournalRecord]) -> std::io::Result<()> {
///         records.iter().for_each(|record| println!("{}: {}", record.topic, record.text));
///         Ok(())
///     }
/// }
/// ```
pub trait Journal: Send + 'static {
    /// Stores `records`. May wait for the disk. A failure loses these records, and nothing else.
    fn append(&mut self, records: &[JournalRecord]) -> io::Result<()>;

    /// The newest events that `request` asks for, oldest first. May wait for the disk. By default there are none.
    fn recent(&mut self, request: &EventsRequest) -> io::Result<Vec<JournalEvent>> {
        _ = request;
        Ok(Vec::new())
    }
}

pub(crate) fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

/// Outlasts the runs of a node that reopens its directory.
#[derive(Clone)]
pub(crate) struct SharedJournal(Arc<tokio::sync::Mutex<Box<dyn Journal>>>);

impl SharedJournal {
    pub fn new(journal: Box<dyn Journal>) -> Self {
        Self(Arc::new(journal.into()))
    }

    pub async fn append(&self, host: &dyn Host, records: Vec<JournalRecord>) {
        let mut journal = self.0.clone().lock_owned().await;
        blocking(host, move || {
            if let Err(error) = journal.append(&records) {
                tracing::warn!("journal: {} records are lost: {error}", records.len());
            }
        })
        .await;
    }

    pub async fn recent(&self, host: &dyn Host, request: EventsRequest) -> Result<Vec<JournalEvent>, Error> {
        let read = async {
            let mut journal = self.0.clone().lock_owned().await;
            blocking(host, move || journal.recent(&request)).await
        };
        let read = timeout(READ_TIMEOUT, read).await.unwrap_or_else(|late| Err(late.into()));
        read.map_err(|cause| Kind::ReadTimedOut.because(format!("the journal cannot be read: {cause}")))
    }
}

/// Journals events as they come and a sample each minute, until the node stops.
pub(crate) async fn keep(
    member: Arc<Member>,
    journal: SharedJournal,
    metrics: Arc<Metrics>,
    mut queue: mpsc::Receiver<Event>,
) {
    let mut samples =
        tokio::time::interval_at(tokio::time::Instant::now() + SAMPLE_INTERVAL, SAMPLE_INTERVAL);
    samples.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let record =
        |topic: &str, text| JournalRecord { at: member.host().wall_time(), topic: topic.into(), text };
    let from_event = |event: Event| {
        metrics.note_event(&event);
        record(event.topic(), event.to_string())
    };
    let mut records = Vec::new();
    let mut stopped = false;
    while !stopped {
        tokio::select! {
            biased;
            () = member.tasks().stopping() => stopped = true,
            () = std::future::ready(()), if !records.is_empty() => {}
            Some(event) = queue.recv() => records.push(from_event(event)),
            _ = samples.tick() => records.push(record(SAMPLE_TOPIC, sample(&member))),
        }
        records.extend(std::iter::from_fn(|| queue.try_recv().ok()).map(from_event));
        if stopped {
            records.push(record(
                "stop",
                member.tasks().halted().map_or("asked to stop".into(), |h| h.to_string()),
            ));
        }
        // Events are counted and stamped when they happen, even while the disk hangs.
        let mut appending = pin!(journal.append(member.host(), std::mem::take(&mut records)));
        loop {
            tokio::select! {
                biased;
                () = &mut appending => break,
                Some(event) = queue.recv(), if records.len() < MAX_RECORDS => records.push(from_event(event)),
            }
        }
    }
}

fn sample(member: &Member) -> String {
    let (view, log) = (member.engine().view(), member.engine().log_state());
    let (term, revision) = (member.watch_status().borrow().term, view.applied().revision);
    format!("term={term} revision={revision} log_bytes={} live_bytes={}", log.size_bytes, log.live_bytes)
}

/// The journal in a data directory. It touches the disk only once it has something to record.
pub struct SledJournal {
    path: PathBuf,
    max_records: usize,
    min_free_bytes: u64,
    open: Option<OpenJournal>,
    /// The records that are not known to be stored, oldest first.
    unstored: VecDeque<(Key, JournalEvent)>,
    serial: u32,
}

/// The time in microseconds, and a serial number. A record that is stored twice keeps its key.
type Key = Vec<u8>;

struct OpenJournal {
    database: sled::Db,
    /// Events and samples, each with its count.
    trees: [(sled::Tree, usize); 2],
}

/// sled may panic on damaged files.
fn catch_sled_panic<T>(work: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    Ok(catch_unwind(AssertUnwindSafe(work)).map_err(|_| io::Error::other("its files are unreadable"))??)
}

/// Whether sled has failed for want of room. It passes on a repeated error as text.
fn is_refusal(error: &io::Error) -> bool {
    let text = error.to_string().to_lowercase();
    lacks_room(error) || text.contains("no space left") || text.contains("quota exceeded")
}

fn decode((key, value): (sled::IVec, sled::IVec)) -> Option<JournalEvent> {
    let (topic, text) = str::from_utf8(&value).ok()?.split_once(' ')?;
    Some(JournalEvent {
        at_us: u64::from_be_bytes(*key.first_chunk()?),
        topic: topic.into(),
        text: text.into(),
    })
}

impl SledJournal {
    /// The journal in `data_directory`. Its files are opened at the first use.
    pub fn new(data_directory: &Path) -> Self {
        Self {
            path: data_directory.join("journal"),
            max_records: MAX_RECORDS,
            min_free_bytes: MIN_FREE_BYTES,
            open: None,
            unstored: VecDeque::new(),
            serial: 0,
        }
    }

    /// Every record, oldest first.
    pub fn read(&mut self) -> io::Result<Vec<JournalRecord>> {
        let mut pairs = catch_sled_panic(|| {
            self.opened()?.trees.iter().flat_map(|(tree, _)| tree).collect::<sled::Result<Vec<_>>>()
        })?;
        pairs.sort();
        let record = |JournalEvent { at_us, topic, text }| {
            Some(JournalRecord { at: UNIX_EPOCH.checked_add(Duration::from_micros(at_us))?, topic, text })
        };
        Ok(pairs.into_iter().filter_map(decode).filter_map(record).collect())
    }

    fn opened(&mut self) -> sled::Result<&mut OpenJournal> {
        if self.open.is_none() {
            // sled's own files follow the umask.
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
            _ = std::fs::set_permissions(&self.path, PermissionsExt::from_mode(0o700));
            let database =
                sled::Config::new().path(&self.path).cache_capacity(1 << 20).flush_every_ms(None).open()?;
            let open_tree = |name| {
                let tree = database.open_tree(name)?;
                let count = tree.iter().keys().try_fold(0, |count, key| key.map(|_| count + 1))?;
                sled::Result::Ok((tree, count))
            };
            self.open = Some(OpenJournal { trees: [open_tree("events")?, open_tree("samples")?], database });
        }
        Ok(self.open.as_mut().expect("it was just opened"))
    }

    fn has_room(&self) -> bool {
        let volume = self.path.parent().and_then(|directory| OsDisk::new(directory).volume().ok());
        volume.is_none_or(|volume| volume.free_bytes >= self.min_free_bytes)
    }

    fn store(&mut self) -> io::Result<()> {
        let max_records = self.max_records;
        let records = self.unstored.clone();
        let stored = catch_sled_panic(|| {
            let OpenJournal { database, trees } = self.opened()?;
            for (key, JournalEvent { topic, text, .. }) in records {
                let (tree, count) = &mut trees[usize::from(topic == SAMPLE_TOPIC)];
                // Room is made first, so that a clock set back does not evict the newest record.
                while *count >= max_records {
                    tree.pop_min()?;
                    *count -= 1;
                }
                *count += usize::from(tree.insert(key, format!("{topic} {text}").into_bytes())?.is_none());
            }
            database.flush()
        });
        match stored {
            Ok(_) => self.unstored.clear(),
            Err(_) => {
                _ = catch_sled_panic(|| {
                    self.open = None;
                    Ok(())
                })
            }
        }
        stored.map(drop)
    }

    /// Moves damaged files out of the way, and stores the records in new ones.
    fn start_anew(&mut self, cause: &io::Error) -> io::Result<()> {
        let aside = self.path.with_extension("damaged");
        _ = std::fs::remove_dir_all(&aside).or_else(|_| std::fs::remove_file(&aside));
        std::fs::rename(&self.path, &aside)?;
        tracing::warn!("journal: set aside as {} and started anew: {cause}", aside.display());
        self.store()
    }
}

impl Journal for SledJournal {
    fn recent(
        &mut self,
        EventsRequest { limit, topics, since_us }: &EventsRequest,
    ) -> io::Result<Vec<JournalEvent>> {
        let limit = if *limit == 0 { DEFAULT_READ_RECORDS } else { MAX_RECORDS.min(*limit as usize) };
        let tree_count = 1 + usize::from(topics.iter().any(|topic| topic == SAMPLE_TOPIC));
        let is_wanted = |event: &JournalEvent| {
            let has_topic =
                if topics.is_empty() { event.topic != SAMPLE_TOPIC } else { topics.contains(&event.topic) };
            has_topic && event.at_us >= *since_us
        };
        let can_read = self.open.is_some() || self.has_room();
        let read_stored = || {
            let newest = |(tree, _): &(sled::Tree, usize)| {
                let all = tree.range(since_us.to_be_bytes()..).rev();
                let keyed = |pair: (sled::IVec, _)| Some(pair.0.to_vec()).zip(decode(pair).filter(is_wanted));
                all.filter_map(move |pair| pair.map(keyed).transpose()).take(limit)
            };
            self.opened()?.trees[..tree_count]
                .iter()
                .flat_map(newest)
                .collect::<sled::Result<BTreeMap<_, _>>>()
        };
        let mut events = match can_read.then(|| catch_sled_panic(read_stored)) {
            Some(Err(error)) if is_refusal(&error) => BTreeMap::new(),
            stored => stored.transpose()?.unwrap_or_default(),
        };
        events.extend(self.unstored.iter().filter(|(_, event)| is_wanted(event)).cloned());
        let skipped = events.len().saturating_sub(limit);
        Ok(events.into_values().skip(skipped).collect())
    }

    fn append(&mut self, records: &[JournalRecord]) -> io::Result<()> {
        for JournalRecord { at, topic, text } in records {
            self.serial = self.serial.wrapping_add(1);
            let at_us = micros(*at);
            let key = [&at_us.to_be_bytes()[..], &self.serial.to_be_bytes()].concat();
            let text = text.chars().take(MAX_TEXT_CHARS).collect();
            self.unstored.push_back((key, JournalEvent { at_us, topic: topic.clone(), text }));
        }
        let stored = match self.has_room().then(|| self.store()) {
            Some(Err(cause)) if !is_refusal(&cause) => self.start_anew(&cause),
            stored => stored.unwrap_or(Ok(())),
        };
        self.unstored.drain(..self.unstored.len().saturating_sub(MAX_UNSTORED_RECORDS));
        match stored {
            Err(cause) if !is_refusal(&cause) => {
                self.unstored.clear();
                Err(cause)
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(second: u64, topic: &str) -> JournalRecord {
        JournalRecord {
            at: UNIX_EPOCH + Duration::from_secs(second),
            topic: topic.into(),
            text: "a b\nc".into(),
        }
    }

    #[test]
    fn the_oldest_records_make_room_and_samples_never_displace_events() {
        let directory = tempfile::tempdir().unwrap();
        let mut journal = SledJournal { max_records: 2, ..SledJournal::new(directory.path()) };
        journal.append(&[record(1, "election"), record(2, "syncup"), record(3, "rollback")]).unwrap();
        journal.append(&(4..9).map(|second| record(second, SAMPLE_TOPIC)).collect::<Vec<_>>()).unwrap();
        let kept =
            [record(2, "syncup"), record(3, "rollback"), record(7, SAMPLE_TOPIC), record(8, SAMPLE_TOPIC)];
        assert_eq!(journal.read().unwrap(), kept);
    }

    #[test]
    fn on_a_full_volume_the_newest_records_wait_in_memory_and_are_stored_later() {
        let directory = tempfile::tempdir().unwrap();
        let mut journal = SledJournal::new(directory.path());
        journal.append(&[record(0, "election")]).unwrap();
        journal.min_free_bytes = u64::MAX;
        let last = MAX_UNSTORED_RECORDS as u64 + 1;
        journal.append(&(1..=last).map(|second| record(second, "space")).collect::<Vec<_>>()).unwrap();
        assert_eq!(journal.read().unwrap(), [record(0, "election")]);
        let shown = journal.recent(&EventsRequest { limit: u32::MAX, ..EventsRequest::default() }).unwrap();
        let seconds: Vec<_> = shown.iter().map(|event| event.at_us / 1_000_000).collect();
        assert_eq!(seconds, [0].into_iter().chain(2..=last).collect::<Vec<_>>());

        journal.min_free_bytes = 0;
        journal.append(&[]).unwrap();
        assert_eq!(journal.read().unwrap().len(), seconds.len());
    }

    #[test]
    fn a_quota_is_not_taken_for_damage() {
        let quota = io::Error::from_raw_os_error(122);
        assert!(is_refusal(&quota) && is_refusal(&io::Error::other(quota.to_string())));
        assert!(!is_refusal(&io::Error::other("its files are unreadable")));
    }

    #[test]
    fn a_damaged_journal_is_set_aside_and_started_anew() {
        let directory = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(directory.path().join("journal/db")).unwrap();
        let mut journal = SledJournal::new(directory.path());
        journal.append(&[record(1, "election")]).unwrap();
        assert_eq!(journal.read().unwrap(), [record(1, "election")]);
        assert!(directory.path().join("journal.damaged/db").exists());
    }
}
