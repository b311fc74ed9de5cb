//! `log dump`: lists the entries and local records in a stopped node's log.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use anyhow::anyhow;
use matchpoint_engine::disk::OsDisk;
use matchpoint_engine::{
    Batch, DataDirectory, DatabaseId, Dump, DumpItem, DumpKind, Entry, EntryKind, Identity, Lease, Record,
};
use matchpoint_syncup::Periods;
use matchpoint_vlsn::OrNone;
use serde_json::{Map, Value, json};

use crate::arguments;
use crate::text::{escape, insert_bytes};

/// The table shows this much of a key. JSON has all of it.
const SHOWN_KEY_BYTES: usize = 64;

pub fn run(arguments: arguments::LogDump) -> anyhow::Result<()> {
    let (directory, identity) = DataDirectory::lock_existing(Arc::new(OsDisk::new(&arguments.dir)))?;
    let dump = Dump::new(&directory)?.ok_or_else(|| anyhow!("{} has no log yet", arguments.dir.display()))?;
    let periods = dump.periods().clone();
    let mut out = BufWriter::new(io::stdout().lock());
    if !arguments.json {
        write_heading(&mut out, &identity)?;
    }
    for item in dump {
        let item = item?;
        let records =
            records(&item).map_err(|what| anyhow!("the entry at LSN {} is damaged: {what}", item.lsn))?;
        if arguments.json {
            writeln!(out, "{}", to_json(&item, &records))?;
        } else {
            write_row(&mut out, &item, &records)?;
        }
    }
    if !arguments.json {
        write_periods(&mut out, &periods)?;
    }
    Ok(out.flush()?)
}

fn records(item: &DumpItem) -> Result<Vec<Record<'_>>, matchpoint_engine::Malformed> {
    match &item.kind {
        DumpKind::Entry(Entry { kind: EntryKind::Batch, payload, .. }) => {
            Ok(Batch::decode(payload)?.records.into_iter().map(|(record, _)| record).collect())
        }
        _ => Ok(Vec::new()),
    }
}

/// An item's kind, and the fields that it has beyond those of every item.
fn describe(kind: &DumpKind) -> (&'static str, Vec<(&'static str, Value)>) {
    match kind {
        DumpKind::Entry(entry) => match entry.kind {
            EntryKind::Blank => ("Blank", vec![]),
            EntryKind::Batch => ("Batch", vec![]),
            EntryKind::Membership => ("Membership", vec![]),
        },
        DumpKind::Commit(vlsn) => ("Commit", vec![("commit_vlsn", vlsn.map(|vlsn| vlsn.0).into())]),
        DumpKind::RollbackStart { matchpoint, after } => {
            let matchpoint = matchpoint.map(|vlsn| vlsn.0).into();
            ("RollbackStart", vec![("matchpoint", matchpoint), ("matchpoint_lsn", after.to_string().into())])
        }
        DumpKind::RollbackEnd { start } => ("RollbackEnd", vec![("start_lsn", start.to_string().into())]),
        DumpKind::Purge(id) => ("Purge", vec![("purged_vlsn", id.vlsn.0.into())]),
        DumpKind::Leaf => ("Leaf", vec![]),
        DumpKind::LeafDelta => ("LeafDelta", vec![]),
        DumpKind::Branch => ("Branch", vec![]),
        DumpKind::MovedRecord => ("MovedRecord", vec![]),
        DumpKind::Checkpoint { applied, revision } => {
            let applied = applied.map(|id| id.vlsn.0).into();
            ("Checkpoint", vec![("applied_vlsn", applied), ("revision", (*revision).into())])
        }
        DumpKind::TornTail => ("TornTail", vec![]),
    }
}

fn write_heading(out: &mut impl Write, identity: &Identity) -> io::Result<()> {
    let group = OrNone(identity.charter.as_ref().map(|charter| charter.group));
    writeln!(out, "node {} ({}), group {group}\n", escape(identity.name.as_bytes()), identity.node)?;
    writeln!(out, "{:<14} {:>9} {:>9} {:>5}  {:<6}  CONTENT", "LSN", "BYTES", "VLSN", "TERM", "PERIOD")
}

fn write_row(out: &mut impl Write, item: &DumpItem, records: &[Record]) -> io::Result<()> {
    let (vlsn, term, dead) = match &item.kind {
        DumpKind::Entry(entry) => {
            (entry.id.vlsn.to_string(), entry.id.term.to_string(), item.period_depth > 0)
        }
        _ => ("-".into(), "-".into(), false),
    };
    let ((kind, fields), bars) = (describe(&item.kind), "|".repeat(item.period_depth));
    write!(out, "{:<14} {:>9} {vlsn:>9} {term:>5}  {bars:<6}  {kind}", item.lsn.to_string(), item.bytes)?;
    for (name, value) in fields {
        write!(out, " {name}={}", value.as_str().map_or_else(|| value.to_string(), String::from))?;
    }
    writeln!(out, "{}", if dead { " (rolled back)" } else { "" })?;
    records.iter().try_for_each(|record| writeln!(out, "{:42}{bars:<6}    {}", "", record_line(record)))
}

fn record_line(record: &Record) -> String {
    let quoted = |key: &[u8]| {
        let shown = &key[..key.len().min(SHOWN_KEY_BYTES)];
        format!("\"{}\"{}", escape(shown).replace('"', "\\\""), if shown == key { "" } else { "..." })
    };
    let place = match *record {
        Record::Put { database, .. }
        | Record::Delete { database, .. }
        | Record::DeleteRange { database, .. }
            if database != DatabaseId::DEFAULT =>
        {
            format!(", in database {}", database.0)
        }
        _ => String::new(),
    };
    let line = match *record {
        Record::Put { key, value, meta, .. } => {
            format!("revision {}: put {}, {} bytes", meta.revision, quoted(key), value.len())
        }
        Record::Delete { key, revision, .. } => format!("revision {revision}: delete {}", quoted(key)),
        Record::DeleteRange { start, end, revision, .. } => {
            format!(
                "revision {revision}: delete from {} to {}",
                quoted(start),
                end.map_or("the end".into(), quoted)
            )
        }
        Record::Horizon { revision, .. } => format!("compact to revision {revision}"),
        Record::Receipt { ticket } => format!("receipt {ticket:016x}"),
        Record::Lease(Lease { id, ttl_s, deadline_ms }) => {
            format!("lease {id:x} of {ttl_s} s, until {deadline_ms} ms")
        }
        Record::Revoke { lease, revision: Some(revision) } => {
            format!("revision {revision}: revoke lease {lease:x}")
        }
        Record::Revoke { lease, revision: None } => format!("revoke lease {lease:x}, which has no keys"),
        Record::Expire { time_ms, revision } => {
            format!("revision {revision}: expire the records due by {time_ms} ms")
        }
        Record::Retire { database, revision } => {
            format!("revision {revision}: retire database {}", database.0)
        }
        Record::Revision { revision } => format!("revision {revision}: no change"),
    };
    line + &place
}

fn write_periods(out: &mut impl Write, periods: &Periods) -> io::Result<()> {
    if !periods.all().is_empty() {
        writeln!(out)?;
    }
    for period in periods.all() {
        let (after, start, matchpoint) = (period.after, period.start, OrNone(period.matchpoint));
        write!(out, "rollback period: LSN {after} to {start}, matchpoint VLSN {matchpoint}")?;
        if let Some(outer) = periods.all().iter().find(|outer| outer.contains(start)) {
            write!(out, ", nested in the one that ends at {}", outer.start)?;
        }
        let unfinished = periods.unfinished() == Some(*period);
        writeln!(out, "{}", if unfinished { ", unfinished: the next start completes it" } else { "" })?;
    }
    Ok(())
}

fn to_json(item: &DumpItem, records: &[Record]) -> Value {
    let (kind, mut fields) = describe(&item.kind);
    fields.extend([
        ("lsn", item.lsn.to_string().into()),
        ("bytes", item.bytes.into()),
        ("kind", kind.into()),
    ]);
    fields.push(("period_depth", item.period_depth.into()));
    if let DumpKind::Entry(entry) = &item.kind {
        fields.extend([("vlsn", entry.id.vlsn.0.into()), ("term", entry.id.term.0.into())]);
        fields.push(("rolled_back", (item.period_depth > 0).into()));
        fields.push(("payload_crc32", crc32fast::hash(&entry.payload).into()));
        fields.push(("records", records.iter().map(record_json).collect()));
    }
    fields.into_iter().collect()
}

fn record_json(record: &Record) -> Value {
    let mut object = Map::new();
    let (kind, fields) = match *record {
        Record::Put { database, key, value, meta } => {
            insert_bytes(&mut object, "key", key);
            ("put", json!({ "database": database.0, "revision": meta.revision, "value_bytes": value.len() }))
        }
        Record::Delete { database, key, revision } => {
            insert_bytes(&mut object, "key", key);
            ("delete", json!({ "database": database.0, "revision": revision }))
        }
        Record::DeleteRange { database, start, end, revision } => {
            insert_bytes(&mut object, "start", start);
            end.inspect(|end| insert_bytes(&mut object, "end", end));
            ("delete_range", json!({ "database": database.0, "revision": revision }))
        }
        Record::Horizon { revision, .. } => ("horizon", json!({ "revision": revision })),
        Record::Receipt { ticket } => ("receipt", json!({ "ticket": format!("{ticket:016x}") })),
        Record::Lease(Lease { id, ttl_s, deadline_ms }) => {
            ("lease", json!({ "lease": format!("{id:x}"), "ttl_s": ttl_s, "deadline_ms": deadline_ms }))
        }
        Record::Revoke { lease, revision } => {
            ("revoke", json!({ "lease": format!("{lease:x}"), "revision": revision }))
        }
        Record::Expire { time_ms, revision } => {
            ("expire", json!({ "time_ms": time_ms, "revision": revision }))
        }
        Record::Retire { database, revision } => {
            ("retire", json!({ "database": database.0, "revision": revision }))
        }
        Record::Revision { revision } => ("revision", json!({ "revision": revision })),
    };
    object.insert("kind".into(), kind.into());
    object.extend(fields.as_object().cloned().unwrap_or_default());
    object.into()
}
