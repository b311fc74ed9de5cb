//! The log files that are kept open for reading.
//!
//! When there are too many, a hand goes round the numbers like a clock's, and closes the first file that has not
//! been read since the hand last passed it.

use std::collections::BTreeMap;
use std::ops::Bound;

use matchpoint_vlsn::FileNumber;

pub(super) struct OpenFiles<F> {
    /// Each with whether it has been read since the hand passed it.
    files: BTreeMap<FileNumber, (F, bool)>,
    max_files: usize,
    hand: FileNumber,
}

impl<F: Clone> OpenFiles<F> {
    pub fn new(max_files: usize) -> Self {
        Self { files: BTreeMap::new(), max_files: max_files.max(1), hand: FileNumber(0) }
    }

    pub fn get(&mut self, number: FileNumber) -> Option<F> {
        let (file, was_read) = self.files.get_mut(&number)?;
        *was_read = true;
        Some(file.clone())
    }

    pub fn insert(&mut self, number: FileNumber, file: F) {
        while self.files.len() >= self.max_files {
            let later = self.files.range_mut((Bound::Excluded(self.hand), Bound::Unbounded)).next();
            let Some((&next, (_, was_read))) = later else {
                self.hand = FileNumber(0);
                continue;
            };
            self.hand = next;
            if !std::mem::take(was_read) {
                self.files.remove(&next);
            }
        }
        self.files.insert(number, (file, false));
    }

    pub fn remove(&mut self, number: FileNumber) {
        self.files.remove(&number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_files_that_are_read_often_stay_open_while_a_scan_passes_over_many_others() {
        let mut files = OpenFiles::new(8);
        let mut opened = Vec::new();
        for scanned in 10..1000 {
            for number in [1, 2, 3, 1, 2, 3, scanned].map(FileNumber) {
                if files.get(number).is_none() {
                    files.insert(number, ());
                    opened.push(number.0);
                }
            }
            assert!(files.files.len() <= 8);
        }
        opened.retain(|&number| number < 10);
        assert_eq!(opened, [1, 2, 3]);
    }
}
