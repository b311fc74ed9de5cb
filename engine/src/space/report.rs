//! What each file is kept for.

use matchpoint_vlsn::FileNumber;

use crate::log::protector::{FileHolder, FileState, Protector};
use crate::tree::utilization::{Live, Utilization};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileSpace {
    pub file: FileNumber,
    pub state: FileState,
    pub bytes: u64,
    /// How much of it the tree needs, and how much of that has expired.
    pub live_bytes: u64,
    pub expired_bytes: u64,
    /// Whether it holds no entry that can be read or fed.
    pub is_barren: bool,
    pub holders: Vec<FileHolder>,
}

#[derive(Clone, Debug)]
pub struct Space {
    pub files: Vec<FileSpace>,
    /// What the log may grow to.
    pub capacity_bytes: u64,
    /// What the data directory holds beside the log.
    pub other_bytes: u64,
}

impl FileSpace {
    pub(crate) fn list(protector: &Protector, utilization: &Utilization, time_ms: u64) -> Vec<Self> {
        let files = protector.files_with_holders().into_iter();
        files
            .map(|(info, holders)| {
                let live = utilization.of(info.file);
                Self {
                    file: info.file,
                    state: info.state,
                    bytes: info.bytes,
                    live_bytes: live.map_or(0, Live::bytes),
                    expired_bytes: live.map_or(0, |live| live.expired_bytes(time_ms)),
                    is_barren: info.last_vlsn.is_none(),
                    holders: holders.into_iter().collect(),
                }
            })
            .collect()
    }
}
