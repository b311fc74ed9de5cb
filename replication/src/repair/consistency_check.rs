//! Compares the members' contents, a stretch of keys at a time.
//!
//! Each stretch is read at the master's newest revision, so no view lives long enough to hold files,
//! and a mismatch says where it is.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use matchpoint_engine::{DatabaseId, Digest, Fault, Mark, View};
use matchpoint_vlsn::NodeId;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tonic::Status;

use crate::member::{Formed, Member};
use crate::proto;
use crate::raft::members::MembersExt;
use crate::repair::rejoin::time_to_check;
use crate::runtime::events::Event;
use crate::runtime::host::blocking;
use crate::runtime::tasks::Halt;
use crate::transport::connections::within;

/// How long a replica gets to reach the revision, and then to answer.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_STRETCH_BYTES: u32 = 16 << 20;
const SHOWN_KEY_BYTES: usize = 64;

fn raise(member: &Member, other: &str, request: &proto::CompareRequest) {
    let start = request.start[..request.start.len().min(SHOWN_KEY_BYTES)].escape_ascii();
    let place = match DatabaseId(request.database) {
        DatabaseId::DEFAULT => String::new(),
        DatabaseId(id) => format!(" of database {id}"),
    };
    let text = format!(
        "{} and {other} hold different data at revision {}, in the keys from \"{start}\" on{place}; \
         compare dumps of all members, then empty the data directory of the one that differs",
        member.name(),
        request.revision
    );
    member.store.events.emit(Event::Mismatch(text.clone()));
    *member.mismatch.lock() = Some(text);
}

pub(crate) async fn run(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (mut standing, own) = (member.standing(), Some(member.id()));
    loop {
        _ = standing.wait_for(|standing| standing.master == own).await;
        let passes = async {
            sleep(member.config.first_check_delay()).await;
            loop {
                let started = Instant::now();
                pass(&member, &formed).await;
                sleep_until(started + member.config.check_interval).await;
            }
        };
        tokio::select! {
            biased;
            _ = standing.wait_for(|standing| standing.master != own) => {}
            () = passes => {}
        }
    }
}

/// `None` if it meets damage. If the engine can carry on, so does the node until it can be healed.
async fn read<T: Send + 'static>(
    member: &Member,
    job: impl FnOnce() -> Result<T, Fault> + Send + 'static,
) -> Option<T> {
    match blocking(member.host(), job).await {
        Ok(found) => return Some(found),
        Err(damage) if member.engine().fault().is_none() => member.report_damage(damage.to_string()),
        Err(fault) => member.tasks().halt(fault.into()),
    }
    None
}

async fn digest(member: &Member, view: Arc<View>, request: &proto::CompareRequest) -> Option<Digest> {
    let (database, at, start) =
        (DatabaseId(request.database), (request.revision, request.time_ms), request.start.clone());
    let max_bytes = request.max_bytes.min(MAX_STRETCH_BYTES) as usize;
    read(member, move || view.digest_of(database, at, &start, max_bytes)).await
}

/// The database that follows `done` in a pass. The default one comes last.
fn database_after(view: &View, done: DatabaseId) -> Result<DatabaseId, Fault> {
    match view.database_from(DatabaseId(done.0 + 1))? {
        Some(DatabaseId::DEFAULT) => database_after(view, DatabaseId::DEFAULT),
        next => Ok(next.unwrap_or(DatabaseId::DEFAULT)),
    }
}

async fn pass(member: &Member, formed: &Formed) {
    // A replica's entry is `None` once it has missed a stretch, and `Some(false)` once it has differed.
    let mut verdicts: BTreeMap<_, _> =
        member.replica_reports().into_keys().map(|node| (node, Some(true))).collect();
    let max_bytes = member.engine().config().checkpoint_step_bytes.min(MAX_STRETCH_BYTES as usize) as u32;
    let (mut database, mut next) = (DatabaseId(0), None::<Bytes>);
    while (next.is_some() || database != DatabaseId::DEFAULT) && !verdicts.is_empty() {
        let (view, stepped) = (member.engine().view(), Instant::now());
        if next.is_none() {
            let view = view.clone();
            let Some(found) = read(member, move || database_after(&view, database)).await else { return };
            database = found;
        }
        let request = proto::CompareRequest {
            database: database.0,
            revision: view.applied().revision,
            time_ms: view.applied().time_ms,
            start: next.unwrap_or_default(),
            max_bytes,
            ..Default::default()
        };
        let Some(Digest { keys, checksum, next: found }) = digest(member, view, &request).await else {
            return;
        };
        next = found.map(Bytes::from);
        let request = proto::CompareRequest { keys, checksum, next: next.clone(), ..request };
        let unrefuted = verdicts.iter_mut().filter(|(_, verdict)| **verdict != Some(false));
        join_all(unrefuted.map(|(&node, verdict)| ask(member, formed, node, request.clone(), verdict))).await;
        sleep_until(stepped + time_to_check(max_bytes.into())).await;
    }
    let matched = verdicts.values().filter(|verdict| **verdict == Some(true)).count();
    if matched + 1 >= formed.membership().names().len() {
        tracing::debug!(mark = Mark::ContentsMatch.name(), "compare: all members hold the same data");
        *member.mismatch.lock() = None;
    }
}

async fn ask(
    member: &Member,
    formed: &Formed,
    node: NodeId,
    request: proto::CompareRequest,
    verdict: &mut Option<bool>,
) {
    let Some(route) = formed.address_book.to(node) else { return *verdict = None };
    let request =
        proto::CompareRequest { envelope: Some(route.envelope), has_matched: verdict.is_some(), ..request };
    match within(REPLY_TIMEOUT, route.connections().control.compare(request.clone())).await {
        Ok(reply) if reply.is_same => {}
        Ok(_) => {
            raise(member, route.name(), &request);
            *verdict = Some(false);
        }
        Err(_) => *verdict = None,
    }
}

/// Returns whether this replica holds what the master does.
pub(crate) async fn answer(
    member: &Member,
    master: &str,
    request: proto::CompareRequest,
) -> Result<bool, Status> {
    let (engine, revision) = (member.engine(), request.revision);
    _ = timeout(CATCH_UP_TIMEOUT, member.applied_when(|_| engine.view().applied().revision >= revision))
        .await;
    let view = engine.view();
    if !(view.applied().horizon..=view.applied().revision).contains(&revision) {
        return Err(Status::out_of_range("it cannot read that revision"));
    }
    let own = digest(member, view, &request).await;
    let theirs = Digest {
        keys: request.keys,
        checksum: request.checksum,
        next: request.next.as_deref().map(Vec::from),
    };
    let is_same = own.ok_or_else(|| Status::unavailable("its files are damaged"))? == theirs;
    if !is_same {
        raise(member, master, &request);
    } else if request.has_matched && request.next.is_none() && request.database == DatabaseId::DEFAULT.0 {
        *member.mismatch.lock() = None;
    }
    Ok(is_same)
}
