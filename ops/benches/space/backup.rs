//! A backup that is taken under load restores to exactly its revision.

use std::cell::Cell;
use std::time::Instant;

use bytesize::ByteSize;
use serde_json::Value;

use crate::harness::{self, BINARY, Group};
use crate::load::{self, Shape, scattered};
use crate::report::Report;
use crate::rig::{self, MB, scaled};

const FILL: Shape = Shape { value_bytes: 16 << 10, puts_per_transaction: 64 };
const OVERWRITE: Shape = Shape { value_bytes: 1 << 10, puts_per_transaction: 4 };

/// Overwrites keys for as long as the command runs. Returns the command's summary.
async fn under_load(report: &Report, group: &Group, keys: u64, what: &str, arguments: &[&str]) -> Value {
    let (master, is_done) = (group.master().await, Cell::new(false));
    let numbers = (0..keys).cycle().take_while(|_| !is_done.get());
    let command = async {
        let started = Instant::now();
        let output = group.command(&[&["backup", "--json"], arguments].concat()).await;
        is_done.set(true);
        (output.json(), started.elapsed())
    };
    let (written, (summary, time)) =
        tokio::join!(load::write(group, master, OVERWRITE, numbers.map(scattered)), command);
    let [sent, reused] =
        ["transferred_bytes", "reused_bytes"].map(|field| ByteSize(summary[field].as_u64().unwrap()));
    report.note(what, format!("{time:.1?}, {sent} transferred, {reused} reused"));
    report.note("written meanwhile", written);
    summary
}

pub async fn run(report: &mut Report) {
    let (group, directory) = (rig::start(&[]).await, rig::directory());
    let [full, later] = ["full", "later"].map(|name| directory.path().join(name).display().to_string());
    let (master, keys) = (group.master().await, scaled(1000 * MB) / FILL.value_bytes);
    report.note("written", load::write(&group, master, FILL, (0..keys).map(scattered)).await);
    under_load(report, &group, keys, "full backup", &[&full]).await;
    let summary = under_load(report, &group, keys, "incremental backup", &[&later, "--since", &full]).await;
    let (revision, newest) = (summary["revision"].as_u64().unwrap(), group.settled().await.revision);
    report.goal("revisions written after the backup's", newest - revision, "some", newest > revision);
    let expected = load::digest(&group, master, revision).await;
    drop(group);
    std::fs::remove_dir_all(full).unwrap();

    let (group, started) = (rig::group(&[]), Instant::now());
    let data = group.data(0).display().to_string();
    harness::run(BINARY, &["restore", &later, "--name", "n1", "--data-dir", &data], b"").await.success();
    report.note("restore on one member", format!("{:.1?}", started.elapsed()));
    let (started, group) = (Instant::now(), group.started().await);
    report.note("until all three hold it", format!("{:.1?}", started.elapsed()));
    report.exactly("the new group's revision", group.settled().await.revision, revision);
    for node in group.nodes() {
        report.exactly(
            &format!("n{} holds", node + 1),
            load::digest(&group, node, revision).await,
            &expected,
        );
    }
}
