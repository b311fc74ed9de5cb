//! Asks the other members for what this node has lost to damage, and answers when they ask.
//!
//! The call needs no master and no running consensus, because a group in which every member is damaged has
//! neither. It changes nothing on the member that answers. A copy is good from any node of the group, whatever
//! its id, since two entries with the same id have the same bytes.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use matchpoint_engine::{Entry, EntryCopies};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use tonic::{Code, Status};

use crate::config::Config;
use crate::config::protocol::REPAIRING;
use crate::proto::sound_copy_reply::Kind;
use crate::proto::sound_copy_request::{Entries, Wanted};
use crate::proto::{self, Empty, SoundCopyReply, SoundCopyRequest};
use crate::raft::status::Role;
use crate::raft::wire::{self, required};
use crate::repair::Repair;
use crate::repair::proof::LogReport;
use crate::transport::connections::{PeerConnections, unavailable, within};
use crate::transport::hello::SLOW_HELLO_TIMEOUT;

/// A reply ends with the entry that takes it to this size.
pub(super) const REPLY_BYTES: usize = 1 << 20;
/// Enough for the largest entry on a slow link. A sound copy from another member ends the wait at once.
const COPY_TIMEOUT: Duration = Duration::from_secs(10);
const QUESTION_TIMEOUT: Duration = Duration::from_secs(2);
const GREETING_INTERVAL: Duration = Duration::from_millis(500);

/// What one member says of some data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Sound(Vec<Bytes>),
    /// It has the data, or may have, but cannot read it.
    Damaged,
    /// It has given the data up.
    NoLonger,
    /// Its log has another entry at that VLSN, or ends before it. Alone this proves nothing: see
    /// [`proof`](super::proof).
    NeverHad,
    /// It or this node speaks a protocol without repairs.
    Unsupported,
    Silent,
}

/// The other members of a group, as places to get copies from.
pub(crate) struct Sources {
    pub group: GroupId,
    others: Vec<PeerConnections>,
    is_supported: bool,
}

/// Returns once a member that is slow to give a copy does not answer a greeting either. A repair asks several times
/// in a row, and must not wait for the whole [`COPY_TIMEOUT`] each time because a member is frozen or cut off.
async fn falls_silent(other: &PeerConnections) {
    loop {
        tokio::time::sleep(GREETING_INTERVAL).await;
        let greeting = within(SLOW_HELLO_TIMEOUT, other.control.clone().hello(proto::HelloRequest {})).await;
        if greeting.is_err_and(|status| status.code() == Code::DeadlineExceeded) {
            return;
        }
    }
}

impl Sources {
    pub fn new(config: &Config, group: GroupId, mut members: Vec<PeerConnections>) -> Self {
        members.retain(|connections| connections.peer.name != config.name);
        Self { group, others: members, is_supported: config.protocol >= REPAIRING }
    }

    async fn ask(&self, other: &PeerConnections, wanted: Wanted) -> Result<SoundCopyReply, Answer> {
        if !self.is_supported && !matches!(wanted, Wanted::Vouch(_)) {
            return Err(Answer::Unsupported);
        }
        let limit = if matches!(wanted, Wanted::Report(_) | Wanted::Vouch(_)) {
            QUESTION_TIMEOUT
        } else {
            COPY_TIMEOUT
        };
        let request = SoundCopyRequest { group: self.group.0, wanted: Some(wanted) };
        let mut client = other.forward.clone();
        let reply = tokio::select! {
            biased;
            reply = within(limit, client.sound_copy(request)) => reply,
            () = falls_silent(other) => return Err(Answer::Silent),
        };
        reply.map_err(|status| match status.code() {
            Code::Unimplemented => Answer::Unsupported,
            _ => Answer::Silent,
        })
    }

    /// Asks every member at once, and returns the first copy that `accept` takes. If there is none, returns
    /// what each member said.
    pub async fn fetch<T>(
        &self,
        wanted: Wanted,
        accept: impl Fn(Vec<Bytes>) -> Option<T>,
    ) -> Result<T, Vec<Answer>> {
        let mut replies: FuturesUnordered<_> =
            self.others.iter().map(|other| self.ask(other, wanted.clone())).collect();
        let mut answers = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply.map_or_else(|answer| answer, Answer::from) {
                Answer::Sound(copies) => match accept(copies) {
                    Some(accepted) => return Ok(accepted),
                    None => answers.push(Answer::Damaged),
                },
                answer => answers.push(answer),
            }
        }
        tracing::trace!("damage: no member gives a copy: {answers:?}");
        Err(answers)
    }

    /// Copies of the consecutive entries `ids`, each from any member. It stops at the first that nobody
    /// gives, or once it has more than `max_bytes`. In the first case it also returns what the members said.
    pub async fn fetch_entries(
        &self,
        ids: &[EntryId],
        max_bytes: usize,
    ) -> (Vec<Entry>, Option<Vec<Answer>>) {
        let mut entries = Vec::new();
        let mut fetched_bytes = 0;
        while let rest @ [first, ..] = &ids[entries.len()..]
            && fetched_bytes <= max_bytes
        {
            let wanted = Entries { first: Some((*first).into()), end: first.vlsn.0 + rest.len() as u64 };
            let accept = |copies: Vec<Bytes>| {
                let decode = |(bytes, &id)| Entry::from_bytes(bytes).ok().filter(|entry| entry.id == id);
                Some(copies.iter().zip(rest).map_while(decode).collect::<Vec<_>>())
                    .filter(|all| !all.is_empty())
            };
            match self.fetch(Wanted::Entries(wanted), accept).await {
                Ok(copies) => {
                    fetched_bytes += copies.iter().map(|entry| entry.payload.len()).sum::<usize>();
                    entries.extend(copies);
                }
                Err(answers) => return (entries, Some(answers)),
            }
        }
        (entries, None)
    }

    /// What the members that answer say of their logs, and what became of asking the rest.
    pub async fn reports(&self) -> (Vec<LogReport>, Vec<Answer>) {
        let replies = join_all(self.others.iter().map(|other| self.ask(other, Wanted::Report(Empty {}))));
        let mut reports = Vec::new();
        let mut failures = Vec::new();
        for reply in replies.await {
            match reply.and_then(|reply| decode_report(reply).ok_or(Answer::Damaged)) {
                Ok(report) => reports.push(report),
                Err(answer) => failures.push(answer),
            }
        }
        (reports, failures)
    }

    /// Whether the member `name` has read all its files, and found them sound, since it first saw `ticket`.
    /// A member of an earlier protocol cannot be asked, so its word that it knows of no damage has to do.
    pub async fn vouches(&self, name: &str, ticket: u64) -> bool {
        let Some(other) = self.others.iter().find(|other| other.peer.name == name) else { return false };
        let answer = self.ask(other, Wanted::Vouch(ticket)).await.map_or_else(|answer| answer, Answer::from);
        matches!(answer, Answer::Sound(_) | Answer::Unsupported)
    }
}

impl From<SoundCopyReply> for Answer {
    fn from(reply: SoundCopyReply) -> Self {
        match reply.kind() {
            Kind::Sound => Self::Sound(reply.copies),
            Kind::Damaged => Self::Damaged,
            Kind::NoLonger => Self::NoLonger,
            Kind::NeverHad => Self::NeverHad,
        }
    }
}

impl From<Kind> for SoundCopyReply {
    fn from(kind: Kind) -> Self {
        Self { kind: kind.into(), ..Self::default() }
    }
}

impl From<EntryCopies> for SoundCopyReply {
    fn from(copies: EntryCopies) -> Self {
        match copies {
            EntryCopies::Sound(entries) => {
                Self { copies: entries.iter().map(Entry::to_bytes).collect(), ..Kind::Sound.into() }
            }
            EntryCopies::Purged => Kind::NoLonger.into(),
            EntryCopies::Absent => Kind::NeverHad.into(),
            _ => Kind::Damaged.into(),
        }
    }
}

impl From<LogReport> for SoundCopyReply {
    fn from(LogReport { node, term, is_master, is_whole, log }: LogReport) -> Self {
        let log = Some(wire::encode_summary(&log));
        let report = proto::LogReport { node: node.0, term: term.0, is_master, is_whole, log };
        Self { report: Some(report), ..Kind::Sound.into() }
    }
}

fn decode_report(reply: SoundCopyReply) -> Option<LogReport> {
    let proto::LogReport { node, term, is_master, is_whole, log } = reply.report?;
    let log = wire::decode_summary(log).ok()?;
    Some(LogReport { node: NodeId(node), term: Term(term), is_master, is_whole, log })
}

/// Refuses a request of another group, and any request if this node is held at an earlier protocol.
pub(super) fn admit(
    config: &Config,
    group: Option<GroupId>,
    request: SoundCopyRequest,
) -> Result<Wanted, Status> {
    if config.protocol < REPAIRING {
        return Err(Status::unimplemented(format!("it speaks protocol {}", config.protocol)));
    } else if group != Some(GroupId(request.group)) {
        return Err(Status::failed_precondition("its address leads to a node outside the group"));
    }
    request.wanted.ok_or_else(|| Status::unimplemented("it does not know that kind of request"))
}

impl Entries {
    /// The first entry, and the VLSN after the last.
    pub(super) fn decode(self) -> Result<(EntryId, Vlsn), Status> {
        Ok((required(self.first, "first entry")?.into(), Vlsn(self.end)))
    }
}

impl Repair {
    /// Answers a member that repairs itself.
    pub async fn answer_copy(&self, request: SoundCopyRequest) -> Result<SoundCopyReply, Status> {
        let store = &self.local.store;
        if store.has_only_copy() {
            return Err(unavailable("its history is no longer the group's"));
        }
        let group = GroupId(request.group);
        Ok(match admit(&self.local.config, store.identity().charter.map(|charter| charter.group), request)? {
            Wanted::Entries(entries) => {
                let (first, end) = entries.decode()?;
                let copy = store.run(move |store| store.engine.copy_entries(first, end, REPLY_BYTES));
                copy.await.map_err(unavailable)?.into()
            }
            Wanted::Record(record) => self.give_record(record).await?,
            Wanted::Slots(range) => self.give_slots(range).await?,
            Wanted::Report(_) => self.report_log(group).into(),
            Wanted::Vouch(ticket) => {
                if self.local.store.vouch(ticket) { Kind::Sound } else { Kind::Damaged }.into()
            }
        })
    }

    fn report_log(&self, group: GroupId) -> LogReport {
        let store = &self.local.store;
        let status = self.local.status();
        let log = store.summary(group);
        // The status may be out of date. If the term has not moved on, the log is still that master's.
        let term = store.term();
        let is_master = status.role == Role::Master && status.term == term;
        LogReport { node: self.local.id, term, is_master, is_whole: store.has_whole_log(), log }
    }
}
