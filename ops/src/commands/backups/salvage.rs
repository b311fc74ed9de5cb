//! `salvage`: a backup of what stopped, damaged data directories still hold, and a list of what they do not.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{anyhow, bail, ensure};
use matchpoint_engine::disk::{ClosableDisk, Disk, OsDisk};
use matchpoint_engine::{Fault, Salvage, SalvageError, Salvaged, Surveyed};
use matchpoint_node::{Host, OsHost};
use matchpoint_vlsn::{GroupId, NodeId, OrNone};
use serde_json::{Value, json};

use super::destination::Destination;
use super::findings::Finding;
use super::losses::{Context, Tally};
use super::manifest::{DRAFT, Listed, MANIFEST, Manifest};
use super::{LOG, explain};
use crate::arguments;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::text::{counted, escape_controls, remark};

/// The merge's working files, inside the backup's directory.
const SCRATCH: &str = "scratch";

/// Standard output. `main` treats a closed pipe as success, which would hide a loss, so a failed write does not
/// end the command.
struct Printer {
    out: BufWriter<io::Stdout>,
    is_json: bool,
}

impl Printer {
    fn text(&mut self, line: &str) {
        if !self.is_json {
            _ = writeln!(self.out, "{}", escape_controls(line));
        }
    }

    /// The JSON is one object. It is printed in pieces, since the list of losses may be long.
    fn json(&mut self, piece: &str) {
        if self.is_json {
            _ = write!(self.out, "{piece}");
        }
    }
}

/// Refuses a destination inside a directory, and returns the directories without repeats.
fn distinct_directories(dirs: Vec<PathBuf>, to: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let absolute = std::path::absolute(to)?;
    let existing_parent =
        absolute.ancestors().find_map(|path| fs::canonicalize(path).ok()).unwrap_or_default();
    let mut seen = Vec::new();
    let mut distinct = Vec::new();
    for dir in dirs {
        let shown = dir.display();
        let real = fs::read_dir(&dir)
            .and_then(|_| fs::canonicalize(&dir))
            .map_err(|error| anyhow!("cannot read {shown}: {error}; give a stopped node's data directory"))?;
        ensure!(
            !existing_parent.starts_with(&real),
            "{} is inside {shown}, which must stay as it is; give --to another directory",
            to.display()
        );
        if !seen.contains(&real) {
            seen.push(real);
            distinct.push(dir);
        }
    }
    Ok(distinct)
}

fn describe_log(log: &Surveyed, printer: &mut Printer) -> Value {
    let path = Path::new(log.path);
    let findings: Vec<_> = log.damage.iter().map(|fault| Finding::from_fault(fault.clone(), path)).collect();
    let name = log.identity.map(|identity| &identity.name);
    let owner = name.map_or("has no readable identity".into(), |name| format!("is that of {name}"));
    let damage = counted(log.damaged_places, "damaged place");
    printer.text(&format!("read: {} {owner}, ends at VLSN {} and has {damage}", log.path, OrNone(log.last)));
    findings.iter().for_each(|finding| printer.text(&format!("damage: {finding}")));
    let fault =
        |Finding { path, offset, what }: &Finding| json!({ "path": path, "offset": offset, "what": what });
    json!({
        "path": log.path,
        "name": name,
        "last_vlsn": log.last.map(|vlsn| vlsn.0),
        "followed": log.is_followed,
        "only_copy": log.has_only_copy,
        "damaged_places": log.damaged_places,
        "faults": findings.iter().map(fault).collect::<Value>(),
    })
}

fn explain_choice(logs: &[Surveyed]) {
    if let Some(followed) = logs.first().filter(|_| logs.iter().any(|log| !log.is_followed)) {
        let why = if followed.has_only_copy { "has an only copy" } else { "was given first" };
        remark(&format!(
            "note: the histories diverge, and are never mixed. The backup follows {}, which {why}. To get the other \
             history, salvage its directories alone",
            followed.path
        ));
    }
}

fn write_manifest(to: &Path, logs: &[Surveyed], salvaged: &Salvaged) -> io::Result<()> {
    let identity = logs.iter().find_map(|log| log.identity.filter(|identity| identity.charter.is_some()));
    let applied = salvaged.view().applied().clone();
    let measure = |name: String| Listed::measure(to, &format!("{LOG}/{name}"), drop);
    let manifest = Manifest {
        group: identity
            .and_then(|identity| identity.charter.as_ref())
            .map_or(GroupId(0), |charter| charter.group),
        // The files are no node's, so an incremental backup finds none to build on.
        node: NodeId(0),
        name: "salvage".into(),
        revision: applied.revision,
        vlsn: applied.entry.map_or(0, |id| id.vlsn.0),
        time: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        files: OsDisk::new(to).list(LOG)?.into_iter().map(measure).collect::<io::Result<_>>()?,
    };
    manifest.write(to)
}

/// Prints the report, and writes the manifest unless the backup is withheld.
fn report(salvage: &Salvage, salvaged: &Salvaged, arguments: &arguments::Salvage) -> anyhow::Result<Tally> {
    let arguments::Salvage { to, accept_loss, json, .. } = arguments;
    let context = Context::read(salvage, salvaged, *accept_loss).map_err(explain)?;
    let mut printer = Printer { out: BufWriter::new(io::stdout()), is_json: *json };
    let logs = salvage.logs();
    let described: Value = logs.iter().map(|log| describe_log(log, &mut printer)).collect();

    printer.json("{\"lost\":[");
    let mut tally = Tally::default();
    let listed = salvaged.losses(|loss| {
        if let Some(item) = context.describe(&loss) {
            printer.text(&item.line);
            printer.json(&format!("{}{}", if tally.count == 0 { "" } else { "," }, item.json));
            tally.add(item);
        }
        Ok::<(), Fault>(())
    });
    listed.map_err(explain)?;

    let is_written = *accept_loss || tally.obstacle.is_none();
    if is_written {
        let cannot_write = |error| anyhow!("cannot write {}: {error}", to.join(MANIFEST).display());
        write_manifest(to, &logs, salvaged).map_err(cannot_write)?;
    }
    let applied = salvaged.view().applied().clone();
    let unconfirmed = salvaged.unconfirmed_entries();
    let summary = json!({
        "backup": is_written.then(|| to.display().to_string()),
        "revision": applied.revision,
        "vlsn": applied.entry.map(|id| id.vlsn.0),
        "keys": salvaged.keys(),
        "unconfirmed_entries": unconfirmed,
        "authentication": context.has_authentication,
        "logs": described,
    });
    printer.json(&format!("],{}\n", &summary.to_string()[1..]));
    if is_written {
        let state = if context.has_authentication { "on" } else { "off" };
        let rest = if tally.count == 0 { "; nothing is lost" } else { "" };
        let keys = counted(salvaged.keys(), "key");
        printer.text(&format!(
            "salvaged {keys} at revision {} to {}, with authentication {state}{rest}",
            applied.revision,
            to.display()
        ));
    }
    _ = printer.out.flush();

    salvage
        .passed_over()
        .iter()
        .for_each(|path| remark(&format!("note: {path} has none of this group's data")));
    explain_choice(&logs);
    if unconfirmed > 0 {
        remark(&format!(
            "note: the backup includes entries that no log knows to be committed ({unconfirmed} of them), since \
             their writers may have been told of success"
        ));
    }
    if is_written && tally.is_policy_in_doubt {
        let state = if context.has_authentication { "may be outdated" } else { "leaves authentication OFF" };
        remark(&format!(
            "warning: the backup's access policy {state}; set it right before clients can connect"
        ));
    }
    Ok(tally)
}

pub async fn run(mut arguments: arguments::Salvage) -> anyhow::Result<()> {
    let (to, accepts_loss) = (arguments.to.clone(), arguments.accept_loss);
    let dirs = distinct_directories(std::mem::take(&mut arguments.dirs), &to)?;
    let (mut signals, mut destination) = (StopSignals::catch()?, Destination::create(&to)?);
    // Of two commands with one directory, only one gets past this.
    fs::DirBuilder::new().mode(0o700).create(to.join(LOG)).map_err(|error| {
        anyhow!("cannot create {}: {error}; give a new or empty directory", to.join(LOG).display())
    })?;
    destination.own(&[MANIFEST, DRAFT, LOG, SCRATCH]);

    let closable = |path: &Path| Arc::new(ClosableDisk::new(Arc::new(OsDisk::new(path))));
    let written = [closable(&to), closable(&to.join(SCRATCH))];
    let [backup, scratch] = written.clone();
    let salvaging = tokio::task::spawn_blocking(move || {
        let disks: Vec<_> = dirs.iter().map(|dir| Arc::new(OsDisk::new(dir)) as Arc<dyn Disk>).collect();
        let mut progress = Progress::bytes("reading", None);
        let salvage = Salvage::survey(&disks, |bytes| progress.add(bytes)).map_err(|error| match error {
            SalvageError::Fault(fault) => explain(fault),
            other => other.into(),
        })?;
        progress = Progress::bytes("salvaging", None);
        let salt = OsHost.random() as u32;
        let salvaged = salvage.merge(backup, scratch, salt, accepts_loss, |bytes| progress.add(bytes));
        drop(progress);
        report(&salvage, &salvaged.map_err(explain)?, &arguments)
    });
    let shown = to.display();
    let tally = tokio::select! {
        biased;
        () = signals.next() => {
            written.iter().for_each(|disk| disk.close());
            bail!("the salvage was interrupted, so {shown} is not written")
        }
        tally = salvaging => tally??,
    };
    if let Some(obstacle) = tally.obstacle.filter(|_| !accepts_loss) {
        bail!(
            "{shown} is not written, since {obstacle}; add the other members' directories or a backup, or take what \
             can be read with --accept-loss"
        );
    }
    OsDisk::new(&to).remove(SCRATCH).map_err(|error| anyhow!("cannot remove {shown}/{SCRATCH}: {error}"))?;
    destination.keep();
    let advice = if tally.has_more_to_take { "; --accept-loss also takes what is left out" } else { "" };
    ensure!(
        tally.count == 0,
        "backup {shown} is written, but lacks the {} listed{advice}",
        counted(tally.count, "item")
    );
    Ok(())
}
