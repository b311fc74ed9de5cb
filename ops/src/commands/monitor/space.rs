//! `space`: what each file of a node's log is kept for.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use bytesize::ByteSize;
use matchpoint_client::v1::{FileSpace, FileState, NodeSpace};
use matchpoint_engine::disk::OsDisk;
use matchpoint_engine::{DataDirectory, Inspection, file_name};
use matchpoint_node::describe_file;
use matchpoint_vlsn::FileNumber;
use serde_json::{Value, json};

use crate::arguments::Space;
use crate::commands::backups::{LOG, explain};
use crate::text::{escape_controls, remark, table};

#[derive(Default)]
struct Totals<'a> {
    active_bytes: u64,
    /// The bytes of the active files that are still needed.
    live_bytes: u64,
    reserved_bytes: u64,
    /// The reserved bytes that some holder keeps.
    protected_bytes: u64,
    /// What each holder protects, and how much of that is reserved. A file counts for each of its holders.
    holders: BTreeMap<&'a str, (u64, u64)>,
}

impl<'a> Totals<'a> {
    fn of(files: &'a [FileSpace]) -> Self {
        let mut totals = Self::default();
        for file in files {
            let bytes_if = |state| if file.state() == state { file.bytes } else { 0 };
            let reserved_bytes = bytes_if(FileState::Reserved);
            totals.active_bytes += bytes_if(FileState::Active);
            totals.live_bytes += needed_bytes(file);
            totals.reserved_bytes += reserved_bytes;
            totals.protected_bytes += if file.holders.is_empty() { 0 } else { reserved_bytes };
            for holder in &file.holders {
                let held = totals.holders.entry(holder).or_default();
                *held = (held.0 + file.bytes, held.1 + reserved_bytes);
            }
        }
        totals
    }
}

fn needed_bytes(file: &FileSpace) -> u64 {
    file.live_bytes.saturating_sub(file.expired_bytes)
}

fn utilization_percent(file: &FileSpace) -> u64 {
    (needed_bytes(file) * 100).checked_div(file.bytes).unwrap_or(0)
}

fn state(file: &FileSpace) -> &'static str {
    match file.state() {
        FileState::Unspecified => "unknown",
        FileState::Active => "active",
        FileState::Reserved => "reserved",
        FileState::Condemned => "condemned",
    }
}

/// Reads a stopped node's directory, as of its last checkpoint.
fn inspect(path: &Path) -> anyhow::Result<NodeSpace> {
    let (directory, identity) = DataDirectory::lock_existing(Arc::new(OsDisk::new(path)))?;
    let disk = directory.disk();
    let files = Inspection::open(disk.clone()).map_err(explain)?.map(|log| log.files()).unwrap_or_default();
    let names = disk.list("").map_err(|error| anyhow!("cannot list {}: {error}", path.display()))?;
    Ok(NodeSpace {
        name: identity.name,
        files: files.into_iter().map(describe_file).collect(),
        capacity_bytes: None,
        // What cannot be read, such as another user's `lost+found`, is not the node's.
        other_bytes: names.iter().filter(|name| *name != LOG).filter_map(|name| disk.size(name).ok()).sum(),
    })
}

fn to_json(space: &NodeSpace) -> Value {
    let totals = Totals::of(&space.files);
    let file = |file: &FileSpace| {
        json!({
            "file": file_name(FileNumber(file.file)),
            "state": state(file),
            "bytes": file.bytes,
            "live_bytes": file.live_bytes,
            "expired_bytes": file.expired_bytes,
            "utilization_percent": utilization_percent(file),
            "barren": file.barren,
            "holders": file.holders,
        })
    };
    let holders = totals.holders.iter().map(|(&holder, (bytes, reserved_bytes))| {
        (holder, json!({ "bytes": bytes, "reserved_bytes": reserved_bytes }))
    });
    json!({
        "name": space.name,
        "files": space.files.iter().map(file).collect::<Value>(),
        "active_bytes": totals.active_bytes,
        "live_bytes": totals.live_bytes,
        "reserved_bytes": totals.reserved_bytes,
        "protected_bytes": totals.protected_bytes,
        "holders": holders.collect::<Value>(),
        "capacity_bytes": space.capacity_bytes,
        "other_bytes": space.other_bytes,
    })
}

fn write_text(out: &mut impl Write, place: &str, space: &NodeSpace) -> io::Result<()> {
    let row = |file: &FileSpace| {
        [
            file_name(FileNumber(file.file)),
            state(file).into(),
            ByteSize(file.bytes).to_string(),
            format!("{}%", utilization_percent(file)),
            if file.barren { "yes" } else { "no" }.into(),
            if file.holders.is_empty() { "-".into() } else { file.holders.join(", ") },
        ]
    };
    let header = ["FILE", "STATE", "SIZE", "UTILIZATION", "BARREN", "PROTECTED BY"];
    let files = table(&header, space.files.iter().map(row));
    writeln!(out, "{}\n{files}", escape_controls(&format!("{} at {place}", space.name)))?;

    let totals = Totals::of(&space.files);
    let [active, live, reserved, protected, other] = [
        totals.active_bytes,
        totals.live_bytes,
        totals.reserved_bytes,
        totals.protected_bytes,
        space.other_bytes,
    ]
    .map(ByteSize);
    let capacity =
        space.capacity_bytes.map_or(String::new(), |bytes| format!(", capacity {}", ByteSize(bytes)));
    writeln!(
        out,
        "active {active} ({live} live), reserved {reserved} ({protected} protected), other {other}{capacity}"
    )?;
    totals.holders.into_iter().try_for_each(|(holder, (bytes, reserved))| {
        writeln!(
            out,
            "{} protects {} ({} reserved)",
            escape_controls(holder),
            ByteSize(bytes),
            ByteSize(reserved)
        )
    })
}

/// Succeeds if any node answers, as `status` does.
pub async fn run(Space { data_dir, connection }: Space) -> anyhow::Result<()> {
    let (field, answers) = match data_dir {
        Some(path) => ("data_dir", vec![(path.display().to_string(), Ok(inspect(&path)?))]),
        None => ("endpoint", connection.client()?.space().await),
    };
    let mut out = io::stdout();
    if connection.json {
        let row = |(place, space): &(String, Result<NodeSpace, String>)| {
            let mut row = space.as_ref().map_or_else(|cause| json!({ "error": cause }), to_json);
            row[field] = place.as_str().into();
            row
        };
        writeln!(out, "{}", answers.iter().map(row).collect::<Value>())?;
    } else {
        for (index, (place, space)) in answers.iter().enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            match space {
                Ok(space) => write_text(&mut out, place, space)?,
                Err(cause) => remark(&format!("{place}: {cause}")),
            }
        }
    }
    ensure!(
        answers.iter().any(|(_, space)| space.is_ok()),
        "no node answered with its files; check --endpoints and --user, or give a stopped node's --data-dir"
    );
    Ok(())
}
