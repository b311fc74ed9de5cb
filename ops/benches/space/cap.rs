//! A small cap holds under constant overwrite, and costs no write.

use crate::load::{self, Shape, scattered};
use crate::report::Report;
use crate::rig::{self, MIB, scaled};

const CAP_BYTES: u64 = 200 * MIB;
/// More than the cap, even in a trial with less data, so that it cannot hold without the cleaner.
const OVERWRITTEN_BYTES: u64 = CAP_BYTES / 5 * 6;
/// Single puts of this size would take minutes to fill the cap once.
const SMALL: Shape = Shape { value_bytes: 256, puts_per_transaction: 32 };

pub async fn run(report: &mut Report) {
    let group = rig::start(&["--max-disk", "200MiB"]).await;
    let (master, keys) = (group.master().await, scaled(20 * MIB) / SMALL.value_bytes);
    let filled = load::write(&group, master, SMALL, (0..keys).map(scattered)).await;

    let numbers = (0..OVERWRITTEN_BYTES / SMALL.value_bytes).map(|number| number % keys);
    let writing = load::write(&group, master, SMALL, numbers.map(scattered));
    let (written, peak_bytes) = rig::with_peak_disk(&group, writing).await;
    report.note("overwritten", &written);
    report.exactly("refused writes", filled.refused + written.refused, 0);
    report.bytes_at_most("peak disk use", peak_bytes, CAP_BYTES);
    report.exactly("keys intact", load::count_intact(&group, master, "k/", SMALL).await, keys);
}
