//! `recover`: a new group of one, from the last survivor of a group.

use std::io::{self, BufRead, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use matchpoint_engine::disk::OsDisk;
use matchpoint_node::{Host, Missing, OsHost, RecoveryError, Survivor, with_peer_tls};
use serde_json::json;

use crate::arguments::Recover;
use crate::text::{escape_controls, remark};

const MAX_ANSWER_BYTES: u64 = 64;
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

fn warn(survivor: &Survivor, advance: u64) {
    let Survivor { name, group, last, revision, unconfirmed, others, .. } = survivor;
    remark(&format!("{name} of group {group} is at revision {revision}, and its log ends at {last}."));
    for Missing { peer, answers, .. } in others {
        let state = if *answers { "answers, and has no more than this node" } else { "does not answer" };
        remark(&format!("  {} at {} {state}", peer.name, peer.address));
    }
    remark(&format!("Recovery makes {name} the only member of a new group:"));
    remark(
        "  - Every write that the others acknowledged without it is LOST. It cannot tell whether there are any.",
    );
    if *unconfirmed > 0 {
        remark(&format!(
            "  - Its last {unconfirmed} entries take effect, though their writers may have been told of no outcome."
        ));
    }
    remark(&format!(
        "  - The revision moves forward by {advance}. History, watches and commit tokens from before end."
    ));
    remark(
        "  - The other members stop for good when they meet it, and can come back only with empty directories.",
    );
    if !survivor.fences_all() {
        remark(
            "  - One that runs a release from before protocol 2 does NOT stop. Make sure that it never starts again.",
        );
    }
}

/// A member that has only turned this command away at the handshake is not lost.
async fn require_silence(survivor: &Survivor) -> anyhow::Result<()> {
    for Missing { peer, .. } in survivor.others.iter().filter(|other| !other.answers) {
        let probe = async { matchpoint_tls::is_needed_at(OsHost.connect(&peer.address).await?).await };
        ensure!(
            !matches!(tokio::time::timeout(PROBE_TIMEOUT, probe).await, Ok(Ok(true))),
            "a node runs at {}, where {} is, and speaks only TLS; give this node's --tls-ca, --tls-cert and --tls-key. If you have, one of the two does not trust the other's CA",
            peer.address,
            peer.name
        );
    }
    Ok(())
}

fn point_to_salvage(error: RecoveryError, dir: &Path) -> anyhow::Error {
    let is_damaged = matches!(&error, RecoveryError::Start(start) if start.repairable_damage().is_some());
    if !is_damaged {
        return error.into();
    }
    anyhow!(
        "{error}; recover another member, or merge what the damaged directories still hold with `matchpoint \
         salvage {} … --to BACKUP`",
        dir.display()
    )
}

fn is_confirmed() -> io::Result<bool> {
    _ = write!(io::stderr(), "Type yes to go on: ");
    let mut answer = Vec::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer)?;
    Ok(String::from_utf8_lossy(&answer).trim_start_matches('\u{feff}').trim().eq_ignore_ascii_case("yes"))
}

pub async fn run(Recover { dir, advance, yes, force, json, tls }: Recover) -> anyhow::Result<()> {
    let host: Arc<dyn Host> = Arc::new(OsHost);
    let host = tls.or_variables().files("")?.into_iter().try_fold(host, with_peer_tls)?;
    let examined = Survivor::examine(host.clone(), Arc::new(OsDisk::new(&dir))).await;
    let mut survivor = examined.map_err(|error| point_to_salvage(error, &dir))?;
    require_silence(&survivor).await?;
    if let Some(why) = survivor.half_filled() {
        let name = &survivor.name;
        ensure!(
            force,
            "{name} has only a part of its group's data, since {why}; recover another member, restore a backup, or \
             give --force to make a group of that part"
        );
        remark(&format!("warning: {name} has only a part of its group's data, since {why}."));
    }
    warn(&survivor, advance);
    ensure!(
        yes || is_confirmed()?,
        "nothing is recovered, since the answer was not yes; --yes answers for a script"
    );
    survivor.look_for_others(&host).await?;
    require_silence(&survivor).await?;
    let (name, old_group, last) = (survivor.name.clone(), survivor.group, survivor.last);
    let new = survivor.recover(&*host, advance)?;
    let (group, revision) = (new.group, new.revision);
    let line = match json {
        true => json!({
            "name": name,
            "group_id": group.to_string(),
            "old_group_id": old_group.to_string(),
            "last_vlsn": last.vlsn.0,
            "revision": revision,
        })
        .to_string(),
        false => escape_controls(&format!(
            "{name} is now group {group}, at revision {revision}; start it with `serve`, and new members with --join"
        )),
    };
    Ok(writeln!(io::stdout(), "{line}")?)
}
