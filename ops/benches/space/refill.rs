//! Filled and emptied again and again, a node's disk use returns to its baseline each time.

use std::time::Duration;

use bytesize::ByteSize;

use crate::harness::put;
use crate::load::{self, LARGE, scattered};
use crate::report::Report;
use crate::rig::{self, FILE_BYTES, MB, MIB, most_disk_bytes, scaled};

const ROUNDS: u32 = 20;
/// The newest two log files may stay, and the journal and the ballast may have grown.
const ALLOWANCE_BYTES: u64 = 2 * FILE_BYTES + 6 * MIB;
const SHRINK_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn run(report: &mut Report) {
    let group = rig::start(&["--history-retention", "500ms"]).await;
    let (client, master, baseline_bytes) = (group.client(), group.master().await, most_disk_bytes(&group));
    let goal_bytes = baseline_bytes + ALLOWANCE_BYTES;
    let (mut rounds, mut full_bytes, mut empty_bytes, mut slowest) = (0, 0, 0, Duration::ZERO);
    while rounds < ROUNDS && empty_bytes <= goal_bytes {
        load::write(&group, master, LARGE, (0..scaled(100 * MB) / LARGE.value_bytes).map(scattered)).await;
        full_bytes = full_bytes.max(most_disk_bytes(&group));
        load::delete(&client, "k/").await;
        let mut left_bytes = 0;
        let shrunk = rig::wait_for(SHRINK_TIMEOUT, async || {
            // A deletion that is exactly at the horizon stays until a later write.
            client.put(put("tick", "")).await.unwrap();
            left_bytes = most_disk_bytes(&group);
            left_bytes <= goal_bytes
        });
        slowest = slowest.max(shrunk.await);
        (rounds, empty_bytes) = (rounds + 1, empty_bytes.max(left_bytes));
    }
    report.note("baseline", ByteSize(baseline_bytes));
    report.note("most disk use when full", ByteSize(full_bytes));
    report.note("longest wait for the space", format!("{slowest:.1?}"));
    report.exactly("rounds", rounds, ROUNDS);
    report.bytes_at_most("most disk use once emptied", empty_bytes, goal_bytes);
}
