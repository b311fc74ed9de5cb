//! A small cap holds under constant overwrite, and costs no write.

use std::time::{Duration, Instant};

use crate::load::{self, Shape, scattered};
use crate::report::Report;
use crate::rig::{self, MIB, scaled};

const CAP_BYTES: u64 = 200 * MIB;
/// Single puts of this size would hardly fill the cap once in the time.
const SMALL: Shape = Shape { value_bytes: 256, puts_per_transaction: 32 };

pub async fn run(report: &mut Report) {
    let group = rig::group(&["--max-disk", "200MiB"]).started().await;
    let (master, keys) = (group.master().await, scaled(20 * MIB) / SMALL.value_bytes);
    let filled = load::write(&group, master, SMALL, (0..keys).map(scattered)).await;

    let end = Instant::now() + Duration::from_secs(scaled(40));
    let numbers = (0..keys).cycle().take_while(|_| Instant::now() < end);
    let writing = load::write(&group, master, SMALL, numbers.map(scattered));
    let (written, peak_bytes) = rig::with_peak_disk(&group, writing).await;
    report.note("overwritten", &written);
    report.bytes_at_least("written, which has to pass the cap", written.bytes, CAP_BYTES);
    report.exactly("refused writes", filled.refused + written.refused, 0);
    report.bytes_at_most("peak disk use", peak_bytes, CAP_BYTES);
    report.exactly("keys intact", load::count_intact(&group, master, "k/", SMALL).await, keys);
}
