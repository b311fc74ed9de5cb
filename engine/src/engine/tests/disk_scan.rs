//! Scans in the order of the log.

use super::*;
use crate::read::disk_scan::DiskScan;

#[test]
fn a_disk_scan_gives_each_live_key_once_and_each_run_in_the_order_of_the_log() {
    let (engine, _) = open(&MemoryDisk::default(), tiny()).unwrap();
    // Each key is written twice, in an order that is not that of the keys.
    let key = |vlsn: u64| format!("{:02}", vlsn * 37 % 100);
    append_durably(&engine, (0..200).map(|vlsn| put(1, vlsn, &key(vlsn), &vlsn.to_string())));
    apply_through(&engine, 199).unwrap();
    let scan = |run_bytes| {
        let view = engine.view();
        let mut scan = DiskScan::new(view.clone(), DATABASE, b"10".into(), Some(b"90".into()), run_bytes);
        let mut found = Vec::new();
        while let Some((key, version)) = scan.next_key().unwrap() {
            let value = view.value(&version).unwrap();
            assert_eq!(version.value_bytes(DATABASE, key), value.len());
            found.push(str::from_utf8(&value).unwrap().parse::<u64>().unwrap());
        }
        found
    };
    let expected: Vec<_> = (100..200).filter(|&vlsn| ("10".."90").contains(&key(vlsn).as_str())).collect();
    assert_eq!(scan(usize::MAX), expected);
    for (run_bytes, most_runs) in [(0, 80), (2000, 4)] {
        let mut found = scan(run_bytes);
        let runs = found.chunk_by(|a, b| a < b).count();
        assert!((2..=most_runs).contains(&runs), "{runs} runs of {run_bytes} bytes");
        found.sort();
        assert_eq!(found, expected);
    }
}
