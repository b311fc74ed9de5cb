//! A stopped node's log, or a backup, opened only to be read.

use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Vlsn};

use crate::apply::applier::Applier;
use crate::checkpoint::recovery::RecoveryScan;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::disk::Disk;
use crate::inspect::scrub::check_frames;
use crate::log::protector::FileHolder;
use crate::log::{Files, LOG, Log, first_frame};
use crate::read::view::View;
use crate::space::FileSpace;
use crate::tree::utilization::Utilization;
use crate::tree::{Bounds, OwnedPosition, recount, verify_tallies};

/// Progress is reported after this much.
const STEP_BYTES: usize = 4 << 20;

pub struct Inspection {
    applier: Applier,
    /// The files that the log needs, with their sizes.
    needed: Vec<(FileNumber, u64)>,
    first: Vlsn,
}

/// What [`Inspection::verify`] found.
#[derive(Debug, Default)]
pub struct Verified {
    pub files: usize,
    pub bytes: u64,
    /// The versions of keys in the last checkpoint's tree, deletions included.
    pub versions: u64,
    /// The first fault in each file, and the first in the tree.
    pub faults: Vec<Fault>,
}

impl Inspection {
    /// Reads the last checkpoint and what follows it. `None` if there is no log.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Option<Self>> {
        let Some(files) = Files::open(disk, LOG)? else { return Ok(None) };
        let config = Config { cache_bytes: 32 << 20, ..Config::default() };
        let scan = RecoveryScan::take(files, config.stride)?;
        let needed = scan.needed_files().into_iter().map(|file| (file, scan.size_of(file))).collect();
        let log = Log::inspect(scan.files.clone(), scan.protector(), scan.scanner.position())?;
        Ok(Some(Self {
            applier: Applier::new(log.into(), &config, scan.tree),
            needed,
            first: scan.index.first(),
        }))
    }

    /// The store as of the last checkpoint.
    pub fn view(&self) -> Arc<View> {
        self.applier.view()
    }

    /// Each file as of the last checkpoint.
    pub fn files(&self) -> Vec<FileSpace> {
        let Applier { store, tree, applied, revisions, .. } = &self.applier;
        let holders = [(FileHolder::Index, self.first), (FileHolder::History, revisions.first_vlsn())];
        let _guards = holders.map(|(holder, from)| store.log.protector.protect_entries(holder, from, None));
        FileSpace::list(&store.log.protector, tree.utilization(), applied.horizon_time_ms)
    }

    /// About how many bytes [`verify`](Self::verify) reports in all.
    pub fn verify_bytes(&self) -> u64 {
        self.needed.iter().map(|(_, size)| size).sum::<u64>() + self.applier.tree.utilization().total_bytes()
    }

    /// Checks every frame of every needed file, then the tree's order, records and counts. Tells
    /// `progress` how many more bytes are done.
    pub fn verify(&self, mut progress: impl FnMut(u64)) -> Verified {
        let mut verified = Verified { files: self.needed.len(), ..Verified::default() };
        for &(file, size) in &self.needed {
            let mut next = first_frame(file);
            let checked = loop {
                match check_frames(self.applier.store.log.files(), next, size as u32, STEP_BYTES) {
                    Ok(reached) => progress(reached.0 - std::mem::replace(&mut next, reached).0),
                    Err(fault) => break Err(fault),
                }
                if u64::from(next.offset()) >= size {
                    break Ok(());
                }
            };
            verified.faults.extend(checked.err());
            verified.bytes += size;
        }
        let tree = check_tree(&self.view(), self.applier.tree.utilization(), &mut |bytes| {
            verified.versions += 1;
            progress(bytes);
        });
        // The tree mostly meets the damage that a file has already shown.
        verified.faults.extend(tree.err().filter(|_| verified.faults.is_empty()));
        verified
    }
}

/// Reads every node and record, and checks the order of the slots, the tallies and the counts of live bytes.
pub(crate) fn check_tree(view: &View, counted: &Utilization, progress: &mut impl FnMut(u64)) -> Result<()> {
    let mut recounted = Utilization::default();
    let mut previous = None::<OwnedPosition>;
    recount(&view.store, view.root()?, &mut recounted, &mut |position, version| {
        if previous.replace(position.into()).is_some_and(|previous| previous.borrow() >= position) {
            return Err(Fault::Integrity("the tree's slots are out of order".into()));
        }
        progress(
            version
                .map(|version| view.record(&version))
                .transpose()?
                .map_or(0, |(record, _)| record.len() as u64),
        );
        Ok(())
    })?;
    verify_tallies(&view.store, view.root()?, Bounds::ROOT)?;
    counted.difference(&recounted).map_or(Ok(()), |what| Err(Fault::Integrity(what)))
}
