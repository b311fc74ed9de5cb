//! Each member's report on itself.
//!
//! The node that serves the page asks all the others over the side channel, so that one page shows the whole group.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_client::v1::{self, EventsRequest, JournalEvent};
use matchpoint_engine::FileSpace;
use matchpoint_replication::{FeederProgress, Listed};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::error::{Error, Kind};
use crate::native::{LockTable, Wait};
use crate::observe::journal::SharedJournal;
use crate::observe::{Health, describe_node, role_name};
use crate::proto::inquiry::Section;
use crate::proto::{Answer, Inquiry};
use crate::server::admin::{describe_file, read_journal};
use crate::server::shared::{Backend, CallContext};
use crate::side_channel::ask_for_report;
use crate::txn::{PreparedSummary, Summary, Transactions};

/// The page asks once a second, and a member that is frozen must not hold up the rest.
const STATUS_TIMEOUT: Duration = Duration::from_millis(700);
const REPORT_TIMEOUT: Duration = Duration::from_millis(2500);
const MAX_FILES: usize = 4096;
const MAX_EVENTS: u32 = 200;
const MAX_ROWS: usize = 200;

pub(crate) struct Reports {
    pub backend: Arc<Backend>,
    pub health: Arc<Health>,
    pub journal: SharedJournal,
    pub transactions: Arc<Transactions>,
    pub locks: Arc<LockTable>,
}

impl Reports {
    /// This node's report. It checks the caller itself, since the member that asks may not know the rules yet.
    pub async fn report(&self, Inquiry { section, seconds, caller }: Inquiry) -> Result<Value, Error> {
        let call = self.backend.for_caller(caller);
        let section = Section::try_from(section).map_err(|_| Error::unknown("the section"))?;
        call.authorize(|rights| if section == Section::Standing { Ok(()) } else { rights.require_root() })
            .await?;
        match section {
            Section::Standing => Ok(self.report_status(Duration::from_secs(seconds))),
            Section::Files => self.report_files().await,
            Section::Events => {
                let request = EventsRequest { limit: MAX_EVENTS, ..Default::default() };
                let events = read_journal(&self.backend, &self.journal, request).await?.events;
                let describe = |JournalEvent { at_us, topic, text }| json!({ "at_ms": at_us / 1000, "topic": topic, "text": text });
                Ok(json!({ "events": events.into_iter().map(describe).collect::<Value>() }))
            }
            Section::Transactions => self.report_transactions(&call).await,
        }
    }

    fn report_status(&self, period: Duration) -> Value {
        let status = describe_node(&self.backend.member);
        let log = self.backend.member.engine().log_state();
        let feeder = |FeederProgress { replica, matched, lag_entries, answers, .. }| json!({ "replica": replica, "matched_vlsn": matched.map(|vlsn| vlsn.0), "lag_entries": lag_entries, "answers": answers });
        json!({
            "role": role_name(*self.backend.member.watch_status().borrow()),
            "term": status.term,
            "master": status.master,
            "obstacle": self.health.obstacle(),
            "alarms": status.alarms,
            "version": status.version,
            "revision": status.revision.to_string(),
            "first_vlsn": status.first_vlsn,
            "last_vlsn": status.last_vlsn,
            "commit_vlsn": status.commit_vlsn,
            "applied_vlsn": status.applied_vlsn,
            "log_bytes": log.size_bytes,
            "live_bytes": log.live_bytes,
            "feeders": self.backend.member.feeders().into_iter().map(feeder).collect::<Value>(),
            "samples": self.backend.metrics.samples.of_last(period),
        })
    }

    async fn report_files(&self) -> Result<Value, Error> {
        let space = self
            .health
            .space()
            .await
            .ok_or_else(|| Kind::ReadTimedOut.because("its disk does not answer"))?;
        let describe = |file: &FileSpace| {
            let file = describe_file(file.clone());
            let state = file.state().as_str_name().trim_start_matches("FILE_STATE_").to_lowercase();
            let v1::FileSpace { file, bytes, live_bytes, expired_bytes, barren, holders, .. } = file;
            json!({ "file": file, "state": state, "bytes": bytes, "live_bytes": live_bytes - expired_bytes.min(live_bytes), "barren": barren, "holders": holders })
        };
        let older_files = space.files.len().saturating_sub(MAX_FILES);
        Ok(json!({
            "files": space.files[older_files..].iter().map(describe).collect::<Value>(),
            "older_files": older_files,
            "capacity_bytes": space.capacity_bytes,
            "cleaner_backlog_bytes": self.backend.member.engine().statistics().cleaner_backlog_bytes,
        }))
    }

    async fn report_transactions(&self, call: &CallContext) -> Result<Value, Error> {
        let open = |Summary { name, user, isolation, is_read_only, began_at, steps, bytes }| {
            let isolation =
                isolation.as_str_name().trim_start_matches("ISOLATION_").to_lowercase().replace('_', "-");
            let age_ms = began_at.elapsed().as_millis() as u64;
            json!({ "name": name, "user": user, "isolation": isolation, "read_only": is_read_only, "age_ms": age_ms, "steps": steps, "bytes": bytes })
        };
        let wait = |Wait { waiter, wanted, behind, since }| json!({ "waiter": waiter, "wanted": wanted, "behind": behind, "age_ms": since.elapsed().as_millis() as u64 });
        let describe_prepared = |PreparedSummary { id, name, revision, writes }| json!({ "id": id, "name": name, "revision": revision.to_string(), "writes": writes });
        let prepared = if self.backend.member.is_replaying() {
            Vec::new()
        } else {
            call.read_native(None, 1, |_, reader| reader.prepared()).await?
        };
        let (wait_count, waits) = self.locks.waits(MAX_ROWS);
        Ok(json!({
            "open_count": self.transactions.open_count(),
            "open": self.transactions.oldest(MAX_ROWS).into_iter().map(open).collect::<Value>(),
            "wait_count": wait_count,
            "waits": waits.into_iter().map(wait).collect::<Value>(),
            "prepared": prepared.into_iter().map(describe_prepared).collect::<Value>(),
        }))
    }

    /// Every member, or the one that is named, with its report or with why it has given none.
    pub(super) async fn gather(
        &self,
        call: &CallContext,
        section: Section,
        period: Duration,
        only: Option<&str>,
    ) -> Value {
        let inquiry = Inquiry {
            section: section.into(),
            seconds: period.as_secs(),
            caller: call.authorizer.caller.clone(),
        };
        let own_name = self.backend.member.name();
        let mut members: Vec<_> = self
            .backend
            .member
            .listed()
            .into_iter()
            .map(|listed| (listed.name.clone(), Some(listed)))
            .collect();
        // A node that rejoins is listed under its old id and its new one. Only the new one, which has no vote yet,
        // answers. A node whose group has not formed is not listed at all, and still shows itself.
        members.push((own_name.into(), None));
        members.sort_by_key(|(name, listed)| {
            (name.clone(), listed.as_ref().map_or(2, |listed| u8::from(listed.votes)))
        });
        members.dedup_by(|later, kept| later.0 == kept.0);
        members.retain(|(name, _)| only.is_none_or(|only| only == name));
        let ask = async |(name, listed): (String, Option<Listed>)| {
            let asked = async {
                let Some(other) = listed.as_ref().filter(|_| name != own_name) else {
                    return Some(self.report(inquiry.clone()).await);
                };
                let Answer { report, error, .. } =
                    ask_for_report(&self.backend.member, other.id, inquiry.clone()).await?;
                error.map(Err).or_else(|| serde_json::from_str(&report).ok().map(Ok))
            };
            let limit = if section == Section::Standing { STATUS_TIMEOUT } else { REPORT_TIMEOUT };
            let answer = timeout(limit, asked)
                .await
                .ok()
                .flatten()
                .map_or(Err("no answer".into()), |answer| answer.map_err(|error| error.detail));
            let role = |listed: &Listed| {
                if listed.votes {
                    "voter"
                } else if listed.is_read_replica {
                    "read-replica"
                } else {
                    "joining"
                }
            };
            json!({
                "name": name,
                "seat": listed.as_ref().map(role),
                "peer_address": listed.as_ref().map(|listed| &listed.peer_address),
                "client_address": listed.as_ref().map(|listed| &listed.client_address),
                "error": answer.as_ref().err(),
                "report": answer.ok(),
            })
        };
        json!({ "members": join_all(members.into_iter().map(ask)).await })
    }
}
