//! Repairs a log that recovery has refused, from the other members, and serves its sound entries to them.
//!
//! After a crash every member may be in this state, each with other damage. So none waits for a master: each
//! answers the call for sound copies from its unopened log, and takes what it lacks from the others'.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{EntryKind, Evidence, Fault, Identity, Mark, Need, UnopenedLog};
use matchpoint_syncup::LogSummary;
use matchpoint_vlsn::{EntryId, GroupId, Term, TermTable, Vlsn};
use parking_lot::Mutex;
use tonic::Status;

use crate::config::Config;
use crate::proto::sound_copy_reply::Kind;
use crate::proto::sound_copy_request::Wanted;
use crate::proto::{SoundCopyReply, SoundCopyRequest};
use crate::raft::members::{decode_membership, saved_membership};
use crate::repair::in_place::{Outcome, judge};
use crate::repair::proof::{Claimant, LogReport, find_authority};
use crate::repair::sound_copy::{Answer, REPLY_BYTES, Sources, admit};
use crate::repair::tree_copies;
use crate::runtime::host::{Host, blocking};
use crate::transport::connections::unavailable;

/// A node that has stopped for damage, and holds the lock of its directory.
pub(crate) struct Unopened {
    config: Config,
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    /// Absent if it cannot be read.
    identity: Option<Identity>,
    /// What every other call is refused with.
    pub refusal: String,
    /// The last reading of the log.
    log: Mutex<Option<Arc<UnopenedLog>>>,
    repaired_places: AtomicUsize,
}

impl Unopened {
    pub fn new(
        config: &Config,
        host: &Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        identity: Option<Identity>,
        reason: &str,
    ) -> Self {
        Self {
            config: config.clone(),
            host: host.clone(),
            disk,
            identity,
            refusal: format!("the node waits to be healed: {reason}"),
            log: Mutex::default(),
            repaired_places: AtomicUsize::new(0),
        }
    }

    fn group(&self) -> Option<GroupId> {
        Some(self.identity.as_ref()?.charter.as_ref()?.group)
    }

    fn term(&self) -> Term {
        self.identity.as_ref().and_then(|identity| identity.vote).map_or(Term(0), |vote| vote.term)
    }

    pub fn repaired_places(&self) -> usize {
        self.repaired_places.load(Ordering::Relaxed)
    }

    /// An id that no entry of the log is after.
    pub fn last_at_most(&self) -> EntryId {
        let term = self.term();
        let unknown = EntryId { term, vlsn: Vlsn(u64::MAX) };
        self.log.lock().as_ref().map_or(unknown, |log| log.last_at_most(term))
    }

    pub async fn answer_copy(&self, request: SoundCopyRequest) -> Result<SoundCopyReply, Status> {
        let group = GroupId(request.group);
        let wanted = admit(&self.config, self.group(), request)?;
        let log = self.log.lock().clone();
        let (log, identity) = log.zip(self.identity.as_ref()).ok_or_else(|| unavailable(&self.refusal))?;
        Ok(match wanted {
            Wanted::Entries(entries) => {
                let (first, end) = entries.decode()?;
                blocking(&*self.host, move || log.copy_entries(first, end, REPLY_BYTES)).await.into()
            }
            Wanted::Report(_) => {
                let (terms, is_known) = log.terms();
                // A log with no damage has stopped its node for another reason, such as being an old copy.
                let is_whole = is_known && log.has_damage() && terms.last() >= identity.shed;
                let log = LogSummary { group, first: log.first(), terms };
                LogReport { node: identity.node, term: self.term(), is_master: false, is_whole, log }.into()
            }
            Wanted::Vouch(_) => Kind::Damaged.into(),
            Wanted::Record(record) => {
                let supply = blocking(&*self.host, move || log.supply_record(&record.into())).await;
                tree_copies::reply(supply.map_err(unavailable)?)?
            }
            // Its tree may well have them, so it must not count as a member that has none.
            Wanted::Slots(_) => return Err(unavailable(&self.refusal)),
        })
    }

    /// For a node that has yet to enter a group, and so has nobody to ask. It repairs what needs no copy.
    pub(super) async fn attempt_alone(&self) -> Result<Outcome, Fault> {
        let nobody = Sources::new(&self.config, GroupId(0), Vec::new());
        let is_repaired = self.attempt(&nobody).await? == Outcome::Repaired;
        Ok(if is_repaired { Outcome::Repaired } else { Outcome::Hopeless })
    }

    /// Repairs as much as the members that answer allow.
    pub(super) async fn attempt(&self, sources: &Sources) -> Result<Outcome, Fault> {
        let has_old_reading = self.log.lock().is_some();
        let outcome = match self.try_repair(sources).await {
            // The damage may have come since that reading, and be of a kind that a new one repairs.
            Err(Fault::Damage { .. }) if has_old_reading => match self.read_log().await {
                Ok(_) => self.try_repair(sources).await,
                Err(fault) => Err(fault),
            },
            outcome => outcome,
        };
        match outcome {
            Err(damage @ Fault::Damage { .. }) => {
                tracing::trace!("damage: the log cannot be repaired, since {damage}");
                Ok(Outcome::Hopeless)
            }
            outcome => outcome,
        }
    }

    async fn try_repair(&self, sources: &Sources) -> Result<Outcome, Fault> {
        let known = self.log.lock().clone();
        let mut log = match known {
            Some(log) => log,
            None => self.read_log().await?,
        };
        if self.restore_entries(&log, sources).await? {
            log = self.read_log().await?;
        }
        if !log.has_damage() {
            return Ok(if self.repaired_places() == 0 { Outcome::Hopeless } else { Outcome::Repaired });
        }
        self.rebuild(&log, sources).await
    }

    async fn read_log(&self) -> Result<Arc<UnopenedLog>, Fault> {
        let disk = self.disk.clone();
        let stride = self.config.engine.stride;
        let log = Arc::new(blocking(&*self.host, move || UnopenedLog::read(disk, stride)).await?);
        self.note_repaired(log.repaired.iter().cloned());
        *self.log.lock() = Some(log.clone());
        Ok(log)
    }

    fn note_repaired(&self, faults: impl IntoIterator<Item = Fault>) {
        for fault in faults {
            tracing::warn!(mark = Mark::DamageRepaired.name(), "damage: {fault}; it is repaired");
            self.repaired_places.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Restores the entries whose headers are sound, which needs nobody's word. Returns whether it restored any.
    async fn restore_entries(&self, log: &Arc<UnopenedLog>, sources: &Sources) -> Result<bool, Fault> {
        let term = self.term();
        let reader = log.clone();
        let mut has_restored = false;
        for damaged in blocking(&*self.host, move || reader.damaged_entries(term)).await? {
            for &id in &damaged.guesses {
                let Some(copy) = sources.fetch_entries(&[id], 0).await.0.pop() else { continue };
                let (log, damaged) = (log.clone(), damaged.clone());
                if let Some(fault) = blocking(&*self.host, move || log.restore(&damaged, &copy)).await? {
                    self.note_repaired([fault]);
                    has_restored = true;
                    break;
                }
            }
        }
        Ok(has_restored)
    }

    /// Gathers what the plan needs, piece by piece. It looks for an authority only if copies are not enough.
    async fn rebuild(&self, log: &Arc<UnopenedLog>, sources: &Sources) -> Result<Outcome, Fault> {
        let mut evidence = Evidence::new(self.term());
        let mut asked: Option<(Vec<LogReport>, Vec<Answer>)> = None;
        loop {
            let planner = log.clone();
            let rebuilt;
            (rebuilt, evidence) = blocking(&*self.host, move || (planner.rebuild(&evidence), evidence)).await;
            let rebuilt = rebuilt?.inspect_err(|need| tracing::trace!("damage: the repair needs {need:?}"));
            let outcome = match rebuilt {
                Ok(rebuilt) => {
                    if rebuilt.has_dropped_entries {
                        let text =
                            "the damaged end of the log held nothing that was committed, and is dropped";
                        tracing::warn!(mark = Mark::DamagedTailDropped.name(), "damage: {text}");
                    }
                    self.note_repaired(rebuilt.repaired);
                    return Ok(Outcome::Repaired);
                }
                Err(Need::Copies { ids, max_bytes }) => {
                    let (copies, answers) = sources.fetch_entries(&ids, max_bytes).await;
                    if !copies.is_empty() {
                        evidence.copies.extend(copies.into_iter().map(|copy| (copy.id, copy)));
                        // A copy may change the members, and so whose word counts.
                        evidence.authority = self.authority(log, &evidence, asked.as_ref())?;
                        continue;
                    }
                    judge(&answers.unwrap_or_default())
                }
                Err(Need::Proof) => match &asked {
                    Some((_, failures)) if failures.contains(&Answer::Unsupported) => judge(failures),
                    _ => Outcome::Waiting,
                },
                Err(_) => return Ok(Outcome::Hopeless),
            };
            if asked.is_some() {
                return Ok(outcome);
            }
            let (reports, _) = asked.insert(sources.reports().await);
            evidence.witnesses = reports.iter().map(|report| report.log.terms.clone()).collect();
            evidence.authority = self.authority(log, &evidence, asked.as_ref())?;
        }
    }

    fn authority(
        &self,
        log: &UnopenedLog,
        evidence: &Evidence,
        asked: Option<&(Vec<LogReport>, Vec<Answer>)>,
    ) -> Result<Option<TermTable>, Fault> {
        let Some(((reports, _), identity)) = asked.zip(self.identity.as_ref()) else { return Ok(None) };
        let Some(saved) = saved_membership(identity) else { return Ok(None) };
        // An earlier membership has been replaced by a committed one, and may list nodes that are long gone.
        let logged = log.memberships().iter().chain(evidence.copies.values());
        let later = logged.filter(|entry| entry.kind == EntryKind::Membership && entry.id.vlsn > saved.vlsn);
        let payloads = later.map(|entry| &entry.payload).chain([&saved.membership]);
        let memberships =
            payloads.map(|payload| decode_membership(payload)).collect::<Result<Vec<_>, _>>()?;
        let term = self.term();
        let own =
            Claimant { node: identity.node, term, last: log.last_at_most(term), memberships: &memberships };
        Ok(find_authority(&own, reports).cloned())
    }
}
