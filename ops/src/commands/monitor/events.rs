//! `events`: the nodes' journals, merged by time.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{anyhow, ensure};
use matchpoint_client::v1::{EventsRequest, JournalEvent, NodeEvents};
use matchpoint_node::{Journal, SledJournal};
use serde_json::json;

use crate::arguments::{Events, MAX_EVENTS};
use crate::text::{escape_controls, remark};

const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return std::fs::copy(from, to).map(drop);
    }
    std::fs::create_dir(to)?;
    from.read_dir()?
        .try_for_each(|entry| entry.and_then(|entry| copy(&entry.path(), &to.join(entry.file_name()))))
}

/// Opening a journal writes to it, so this reads a copy.
fn read_directory(dir: &Path, request: &EventsRequest) -> anyhow::Result<NodeEvents> {
    let (journal, scratch) = (dir.join("journal"), tempfile::tempdir()?);
    let events = copy(&journal, &scratch.path().join("journal"))
        .and_then(|()| SledJournal::new(scratch.path()).recent(request));
    let events = events.map_err(|cause| {
        anyhow!("cannot read {}: {cause}; --data-dir takes a node's directory", journal.display())
    })?;
    Ok(NodeEvents {
        name: std::fs::canonicalize(dir)?.file_name().unwrap_or_default().to_string_lossy().into(),
        events,
    })
}

/// Prints the newest `limit`.
fn print(journals: &[NodeEvents], limit: u32, as_json: bool) -> io::Result<()> {
    let mut all: Vec<_> =
        journals.iter().flat_map(|node| node.events.iter().map(|event| (&node.name, event))).collect();
    all.sort_by_key(|(_, event)| event.at_us);
    for (node, JournalEvent { at_us, topic, text }) in all.split_off(all.len().saturating_sub(limit as usize))
    {
        // The formatter takes no year past 9999.
        let time =
            humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_micros((*at_us).min(1 << 57)))
                .to_string();
        let line = match as_json {
            true => json!({ "time": time, "node": node, "topic": topic, "text": text }).to_string(),
            false => escape_controls(&format!("{time} {node} {topic}: {text}")),
        };
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(())
}

pub async fn run(Events { data_dir, limit, since, topic, follow, connection }: Events) -> anyhow::Result<()> {
    let since_us = since.map_or(Ok(0), |period| {
        UNIX_EPOCH.elapsed().map(|now| now.saturating_sub(period).as_micros() as u64)
    })?;
    let mut request =
        EventsRequest { limit, topics: topic.iter().map(|topic| topic.to_lowercase()).collect(), since_us };
    if let Some(dir) = data_dir {
        return Ok(print(&[read_directory(&dir, &request)?], limit, connection.json)?);
    }
    // The nodes' clocks differ, so keep a separate time to resume from for each, and ask each by itself.
    let client = connection.client()?;
    let mut nodes: Vec<_> = connection
        .endpoints()
        .map(|endpoint| Ok((client.via([endpoint])?, since_us)))
        .collect::<anyhow::Result<_>>()?;
    let (mut troubles, mut is_first) = (BTreeMap::new(), true);
    loop {
        let ask = async |(node, since_us): &mut (matchpoint_client::Client, u64)| {
            let (endpoint, answer) =
                node.events(&EventsRequest { since_us: *since_us, ..request.clone() }).await.remove(0);
            *since_us =
                answer.iter().flat_map(|node| node.events.last()).fold(*since_us, |_, last| last.at_us + 1);
            (endpoint, answer)
        };
        let mut journals = Vec::new();
        for (endpoint, answer) in futures_util::future::join_all(nodes.iter_mut().map(ask)).await {
            let was_silent = troubles.insert(endpoint.clone(), answer.is_err()) == Some(true);
            match answer {
                Ok(journal) => journals.push(journal),
                Err(cause) if !was_silent => remark(&format!("{endpoint}: {cause}")),
                Err(_) => {}
            }
        }
        ensure!(
            !journals.is_empty() || !is_first,
            "no node gave its journal; check --endpoints and --user, or give a stopped node's --data-dir"
        );
        print(&journals, request.limit, connection.json)?;
        if !follow {
            return Ok(());
        }
        (request.limit, is_first) = (MAX_EVENTS, false);
        tokio::time::sleep(FOLLOW_INTERVAL).await;
    }
}
