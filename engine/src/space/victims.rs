//! Which files to clean.

use std::collections::BTreeSet;
use std::ops::Range;

use matchpoint_vlsn::FileNumber;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub file: FileNumber,
    pub bytes: u64,
    /// What cleaning it would have to move.
    pub live_bytes: u64,
}

/// If the candidates together are used less than `percent`, takes the least used until the rest
/// would be a fifth of the way from there to full. Takes none unless that frees `effort.start` bytes,
/// and no more once it has `effort.end` bytes to move.
pub(super) fn choose(
    mut candidates: Vec<Candidate>,
    percent: u64,
    effort: Range<u64>,
) -> BTreeSet<FileNumber> {
    let live_bytes: u64 = candidates.iter().map(|candidate| candidate.live_bytes).sum();
    let mut bytes: u64 = candidates.iter().map(|candidate| candidate.bytes).sum();
    let mut victims = BTreeSet::new();
    if live_bytes * 100 >= bytes * percent || bytes - live_bytes < effort.start {
        return victims;
    }
    candidates.sort_by_key(|candidate| (candidate.live_bytes * 1000 / candidate.bytes, candidate.file));
    let goal_percent = percent + (100 - percent) / 5;
    let mut moved_bytes = 0;
    for candidate in candidates {
        moved_bytes += candidate.live_bytes;
        if live_bytes * 100 >= bytes * goal_percent || moved_bytes > effort.end {
            break;
        }
        bytes -= candidate.bytes - candidate.live_bytes;
        victims.insert(candidate.file);
    }
    victims
}

/// What cleaning the candidates that are used less than `percent` would free.
pub(super) fn backlog_bytes(candidates: &[Candidate], percent: u64) -> u64 {
    let sparse = candidates.iter().filter(|file| file.live_bytes * 100 < file.bytes * percent);
    sparse.map(|file| file.bytes - file.live_bytes).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(live_bytes: &[u64], percent: u64, effort: Range<u64>) -> Vec<u32> {
        let candidate = |(&live_bytes, file)| Candidate { file: FileNumber(file), bytes: 100, live_bytes };
        let candidates = live_bytes.iter().zip(1..).map(candidate).collect();
        choose(candidates, percent, effort).into_iter().map(|file| file.0).collect()
    }

    #[test]
    fn the_least_used_files_are_taken_until_the_rest_pass_the_target() {
        assert_eq!(chosen(&[90, 10, 60], 50, 0..1000), []);
        assert_eq!(chosen(&[60, 10, 30, 20, 40], 50, 0..1000), [2, 3, 4]);
        assert_eq!(chosen(&[90, 70, 60], 87, 0..1000), [2, 3]);
    }

    #[test]
    fn a_sweep_frees_enough_to_pay_for_itself_and_moves_no_more_than_fits() {
        assert_eq!(chosen(&[10, 20], 50, 171..1000), []);
        assert_eq!(chosen(&[60, 10, 30, 20, 40], 50, 0..35), [2, 4]);
    }
}
