//! With a replica down, disk use under overwrite levels off, and the replica catches up afterwards.

use std::time::Instant;

use bytesize::ByteSize;

use crate::load::{self, LARGE, scattered};
use crate::report::Report;
use crate::rig::{self, FILE_BYTES, MB, MIB, scaled};

const CAP_BYTES: u64 = 1024 * MIB;
/// Use rises and falls by a few files as the cleaner works.
const LEVEL_BYTES: u64 = 4 * FILE_BYTES;

pub async fn run(report: &mut Report) {
    let mut group = rig::start(&["--max-disk", "1GiB"]).await;
    let master = group.master().await;
    let absent = group.others(master)[0];
    group.kill(&[absent]);

    let (keys, puts) = (scaled(50 * MB) / LARGE.value_bytes, scaled(1200 * MB) / LARGE.value_bytes);
    let (mut peaks, mut refused) = ([0; 3], 0);
    for (part, peak_bytes) in peaks.iter_mut().enumerate() {
        let writing = load::write(&group, master, LARGE, (0..puts).map(|number| scattered(number % keys)));
        let written;
        (written, *peak_bytes) = rig::with_peak_disk(&group, writing).await;
        report
            .note(&format!("part {}", part + 1), format!("{written}; disk up to {}", ByteSize(*peak_bytes)));
        refused += written.refused;
    }
    report.bytes_at_most("peak disk use", peaks.into_iter().max().unwrap(), CAP_BYTES);
    report.bytes_at_most(
        "growth of the peak in the last part",
        peaks[2].saturating_sub(peaks[1]),
        LEVEL_BYTES,
    );
    report.exactly("refused writes", refused, 0);

    let started = Instant::now();
    group.start(absent);
    let revision = group.settled().await.revision;
    report.note("the replica caught up in", format!("{:.1?}", started.elapsed()));
    let expected = load::digest(&group, master, revision).await;
    report.exactly("the replica holds", load::digest(&group, absent, revision).await, expected);
}
