//! `verify`: every checksum of a backup or a snapshot, or of a stopped node's data directory.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use bytesize::ByteSize;
use matchpoint_engine::disk::OsDisk;
use matchpoint_engine::{DataDirectory, DirectoryError, Fault, Inspection, Verified};
use serde_json::{Value, json};

use super::findings::Finding;
use super::manifest::{MANIFEST, Manifest};
use super::{LOG, explain, snapshot};
use crate::arguments::Verify;
use crate::progress::Progress;
use crate::text::{counted, escape_controls};

#[derive(Default)]
struct Report {
    /// The revision of the last checkpoint, if that can be read.
    revision: Option<u64>,
    counts: Verified,
    findings: Vec<Finding>,
}

impl Report {
    /// The engine's fault in a file has an offset, so it replaces what the manifest says of that file.
    fn add_fault(&mut self, fault: Fault, path: &Path) -> anyhow::Result<()> {
        if matches!(fault, Fault::NewerFormat { .. }) {
            return Err(fault.into());
        }
        let finding = Finding::from_fault(fault, path);
        self.findings.retain(|earlier| earlier.path != finding.path);
        self.findings.push(finding);
        Ok(())
    }

    fn check_log(&mut self, path: &Path) -> anyhow::Result<Option<Inspection>> {
        let inspection = match Inspection::open(Arc::new(OsDisk::new(path))) {
            Ok(Some(inspection)) => inspection,
            Ok(None) => return Ok(None),
            Err(fault) => return self.add_fault(fault, path).map(|()| None),
        };
        let mut progress = Progress::bytes("verifying", Some(inspection.verify_bytes()));
        self.counts = inspection.verify(|bytes| progress.add(bytes));
        self.revision = Some(inspection.view().applied().revision);
        for fault in std::mem::take(&mut self.counts.faults) {
            self.add_fault(fault, path)?;
        }
        Ok(Some(inspection))
    }
}

fn check_backup(path: &Path) -> anyhow::Result<Report> {
    let mut report = Report::default();
    let manifest = Manifest::read(path).map_err(|finding| {
        let what = format!("{}, so the directory is not a backup", finding.what);
        report.findings.push(Finding { what, ..finding });
    });
    report.findings.extend(manifest.iter().flat_map(|manifest| manifest.check_files(path)));
    if let (Some(inspection), Ok(manifest)) = (report.check_log(path)?, manifest) {
        report.findings.extend(manifest.check_view(path, &inspection.view()));
    }
    Ok(report)
}

fn check_data_directory(path: &Path) -> anyhow::Result<Report> {
    let (mut report, disk) = (Report::default(), Arc::new(OsDisk::new(path)));
    let locked = match DataDirectory::lock(disk.clone()) {
        Ok((directory, _)) => Some(directory),
        Err(DirectoryError::Incomplete { part, .. }) => {
            report.findings.push(Finding::new(path, None, format!("it has lost its {part}")));
            None
        }
        Err(DirectoryError::Fault(fault @ Fault::Damage { .. })) => {
            report.add_fault(fault, path).map(|()| None)?
        }
        Err(DirectoryError::Fault(fault)) => return Err(explain(fault)),
        Err(error) => return Err(error.into()),
    };
    // The log is worth checking even if the identity is bad.
    let _directory = locked.map_or_else(|| DataDirectory::claim(disk), Ok)?;
    report.check_log(path)?;
    Ok(report)
}

/// Unpacks it into a temporary directory, so that the log can be checked too.
fn check_snapshot(path: &Path) -> anyhow::Result<Report> {
    snapshot::check(path)?;
    let scratch =
        tempfile::tempdir().map_err(|error| anyhow!("cannot unpack the snapshot: {error}; set TMPDIR"))?;
    snapshot::unpack(path, Arc::new(OsDisk::new(scratch.path())))?;
    let mut report = Report::default();
    report.check_log(scratch.path())?;
    Ok(report)
}

const DATA_DIRECTORY: &str = "data directory";

/// Also returns a noun for what `path` turned out to be.
fn check(path: &Path) -> anyhow::Result<(&'static str, Report)> {
    if path.is_file() {
        return Ok(("snapshot", check_snapshot(path)?));
    }
    let (shown, has) = (path.display(), |name| path.join(name).exists());
    fs::read_dir(path)
        .map_err(|error| anyhow!("cannot read {shown}: {error}; give a backup or a data directory"))?;
    let is_backup = match (has(MANIFEST), has("identity"), has(LOG)) {
        (true, _, _) => true,
        (_, true, _) => false,
        // Only a node leaves a lock file.
        (_, _, true) => !has("lock"),
        _ => bail!(
            "{shown} is not a backup or a data directory, as it has no {MANIFEST} and no identity; check the path"
        ),
    };
    Ok(if is_backup {
        ("backup", check_backup(path)?)
    } else {
        (DATA_DIRECTORY, check_data_directory(path)?)
    })
}

pub fn run(Verify { path, json }: Verify) -> anyhow::Result<()> {
    let (kind, Report { revision, counts: Verified { files, bytes, versions, .. }, findings }) =
        check(&path)?;
    let shown = path.display();
    let lines = if json {
        let fault = |Finding { path, offset, what }: &Finding| json!({ "path": path, "offset": offset, "what": what });
        let faults: Value = findings.iter().map(fault).collect();
        let report = json!({
            "kind": kind,
            "revision": revision,
            "files": files,
            "bytes": bytes,
            "versions": versions,
            "faults": faults,
        });
        vec![report.to_string()]
    } else if findings.is_empty() {
        let at = revision.map_or(String::new(), |revision| format!(", at revision {revision}"));
        let (size, files) = (ByteSize(bytes), counted(files, "log file"));
        vec![escape_controls(&format!("{kind} {shown} is sound: {size} in {files}{at}"))]
    } else {
        findings.iter().map(|finding| escape_controls(&finding.to_string())).collect()
    };
    let printed = lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"));
    // `main` treats a closed pipe as success, which would hide the faults. So ignore the error.
    if findings.is_empty() {
        return Ok(printed?);
    }
    let advice = if kind != DATA_DIRECTORY {
        "use another backup"
    } else {
        "a member of a healthy group heals if it is started with an empty directory, and any other needs a backup \
         or `matchpoint salvage`"
    };
    bail!("{shown} has {}; {advice}", counted(findings.len(), "fault"))
}
