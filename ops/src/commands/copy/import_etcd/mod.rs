//! `import-etcd`: copies etcd's keys and leases, and perhaps its users, to a new group.
//!
//! The source is read to its end before the group is touched. The keys are then written in the order of
//! their revisions, which a new group can therefore give them again.
//!
//! | Module | Job |
//! |---|---|
//! | [`source`] | Reads one revision |
//! | [`snapshot`], [`bolt`] | Read etcd's snapshot file |
//! | [`follow`] | Repeats the later revisions |
//! | [`leases`], [`users`] | Copy those |

mod bolt;
mod follow;
mod leases;
mod snapshot;
mod source;
mod users;

use anyhow::{anyhow, bail, ensure};
use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_client::{Client, Error};
use serde_json::json;
use tonic::Code;

use self::follow::Follower;
use self::leases::{held, set_leases};
use self::snapshot::Snapshot;
use self::source::Source;
use self::users::Access;
use super::etcd::contents::{count, fingerprint, read_leases};
use super::etcd::require_empty;
use super::etcd::spool::{Spool, spool_failure};
use crate::arguments::ImportEtcd;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::results::confirm;
use crate::text::{counted, remark};

/// All that is known before the first write.
struct Plan {
    source: Source,
    spool: Spool,
    /// The users and roles to copy.
    access: Option<Access>,
    follower: Option<Follower>,
}

impl Plan {
    async fn of_etcd(
        etcd: &Client,
        arguments: &ImportEtcd,
        group: &Client,
        group_id: u64,
    ) -> anyhow::Result<Self> {
        let (header, keys) = count(etcd).await?;
        ensure!(header.cluster_id != group_id, "--from and --endpoints lead to the same cluster");
        let stays_open =
            !arguments.copy_users && etcd.asks_for_logins().await? && !group.asks_for_logins().await?;
        ensure!(
            !stays_open || arguments.acceptance.accept_open,
            "etcd has authentication, and the group would be open to anyone; give --copy-users or --accept-open"
        );
        let follower =
            if arguments.follow { Some(Follower::start(etcd, header.revision).await?) } else { None };
        let (source, spool) = Source::of_etcd(etcd, header.revision, keys).await?;
        // A follower takes them again at the cut-over, when it would be too late to find that it cannot.
        let access = if arguments.copy_users { Some(Snapshot::take(etcd).await?.access()?) } else { None };
        Ok(Self { source, spool, access, follower })
    }
}

fn explain_reading(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Refused { code: Code::OutOfRange, .. }) => {
            anyhow!(
                "etcd compacted the revision that was being read; nothing is written, so run the import again"
            )
        }
        Some(Error::Refused { message, .. }) if message.contains("user name") => {
            anyhow!("etcd asks for a user ({message}); give its root with --from-user")
        }
        Some(_) => anyhow!("cannot read from etcd, so nothing is written: {error}"),
        None => anyhow!("{error}; nothing is written"),
    }
}

/// Writes and checks the keys. Returns the group's revision, and whether every key has kept its `mod_revision`.
async fn write(group: &Client, source: &Source, spool: Spool, follows: bool) -> anyhow::Result<(i64, bool)> {
    set_leases(group, source.leases.values().map(held)).await?;
    let mut progress = Progress::keys("writing", source.keys);
    for pairs in spool.into_batches().map_err(spool_failure)? {
        let pairs = pairs.map_err(spool_failure)?;
        progress.add(pairs.len() as u64);
        group.adopt(AdoptRequest { pairs, ..Default::default() }).await?;
    }
    drop(progress);
    let revision = match follows {
        true => group.replay(source.revision, Vec::new(), Vec::new()).await?,
        false => {
            group
                .adopt(AdoptRequest { continue_after: source.revision, ..Default::default() })
                .await?
                .revision
        }
    };

    let copy = fingerprint(group, revision, source.keys).await?;
    ensure!(
        copy.has_contents_of(&source.fingerprint),
        "the group's keys are not etcd's; did something else write to it?"
    );
    let copied = read_leases(group).await?;
    let is_copied =
        |lease: &AdoptedLease| copied.get(&lease.id).is_some_and(|copy| copy.ttl_s == lease.ttl_s);
    ensure!(
        source.leases.values().all(is_copied),
        "the group lacks one of etcd's leases; did something else revoke it?"
    );
    Ok((revision, copy.has_mod_revisions_of(&source.fingerprint)))
}

/// What the group has once the import is complete.
struct Imported {
    source: Source,
    revision: i64,
    has_mod_revisions: bool,
    access: Option<Access>,
}

async fn unless_interrupted<T>(
    signals: &mut StopSignals,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    tokio::select! {
        biased;
        () = signals.next() => bail!("interrupted"),
        done = work => done,
    }
}

async fn carry_out(
    arguments: &ImportEtcd,
    etcd: Option<&Client>,
    group: &Client,
    plan: Plan,
) -> anyhow::Result<Imported> {
    let (Plan { mut source, spool, mut access, follower }, mut signals) = (plan, StopSignals::catch()?);
    let (mut revision, has_mod_revisions) =
        unless_interrupted(&mut signals, write(group, &source, spool, follower.is_some())).await?;
    if let Some((mut follower, etcd)) = follower.zip(etcd) {
        revision = loop {
            follower.run(group, &mut source, &mut signals, arguments.acceptance.accept_writes).await?;
            if arguments.copy_users {
                access = Some(unless_interrupted(&mut signals, Snapshot::take(etcd)).await?.access()?);
            }
            if let Some(revision) =
                unless_interrupted(&mut signals, follower.finish(group, &mut source)).await?
            {
                break revision;
            }
        };
    }
    Ok(Imported { source, revision, has_mod_revisions, access: access.filter(|access| !access.is_empty()) })
}

impl Imported {
    /// Copies the users, whose changes take revisions of their own, and lets the leases run.
    async fn complete(&mut self, group: &Client) -> anyhow::Result<()> {
        if let Some(access) = &self.access {
            access.copy_to(group).await?;
            self.revision = count(group).await?.0.revision + i64::from(access.is_enabled);
        }
        set_leases(group, self.source.leases.values().copied()).await?;
        if self.access.as_ref().is_some_and(|access| access.is_enabled) {
            group.enable_authentication().await?;
        }
        Ok(())
    }
}

pub async fn run(arguments: ImportEtcd) -> anyhow::Result<()> {
    let etcd = arguments.from_snapshot.is_none().then(|| arguments.source()).transpose()?;
    let group = arguments.connection.client()?;
    let (header, present) =
        count(&group).await.map_err(|error| anyhow!("cannot use the group at --endpoints: {error}"))?;
    ensure!(
        group.status().await.iter().any(|(_, status)| status.is_ok()),
        "--endpoints does not lead to a Matchpoint group; etcd's addresses belong in --from"
    );
    require_empty(&group, present, "the group", "import into a new group").await?;
    ensure!(
        !arguments.follow || header.revision == 1,
        "the group is at revision {}, so it could not keep etcd's; --follow needs a new group",
        header.revision
    );
    let plan = match (&etcd, &arguments.from_snapshot) {
        (Some(etcd), _) => {
            Plan::of_etcd(etcd, &arguments, &group, header.cluster_id).await.map_err(explain_reading)?
        }
        (None, path) => {
            let (source, spool, access) =
                Source::of_snapshot(path.as_ref().expect("it is one or the other"))?;
            Plan { source, spool, access: Some(access), follower: None }
        }
    };
    if arguments.copy_users || plan.access.as_ref().is_some_and(|access| !access.is_empty()) {
        let own = group.access_rules().await?;
        ensure!(
            own.users.is_empty() && own.roles.iter().all(|role| role.name == "root"),
            "the group has users or roles already, so it cannot take etcd's; import into a new group"
        );
    }

    let incomplete = |error| {
        anyhow!("the import is incomplete ({error}); etcd is unchanged, so start again with a new group")
    };
    let mut imported = carry_out(&arguments, etcd.as_ref(), &group, plan).await.map_err(incomplete)?;
    let mut newest = None;
    if arguments.follow && !arguments.acceptance.accept_writes {
        // The follower has just seen etcd at this revision.
        newest = Some(imported.source.revision);
    } else if let Some(etcd) = &etcd {
        newest = count(etcd).await.ok().map(|(header, _)| header.revision);
    }
    imported.complete(&group).await.map_err(incomplete)?;
    let Imported { source, revision, has_mod_revisions, access } = imported;
    if !has_mod_revisions {
        remark(
            "note: the group had passed some of etcd's revisions, so those keys have a later mod_revision",
        );
    }
    if etcd.is_some() {
        let remedy =
            "stop etcd's writers and import into a new group, with --follow if the pause must be short";
        arguments.acceptance.check_writes(source.revision, newest, ["etcd", "the group"], remedy)?;
    }
    let (users, roles) = access.map_or((0, 0), |access| (access.users.len(), access.roles.len()));
    let Source { revision: source_revision, keys, leases, .. } = source;
    let leases = leases.len();
    let mut summary = json!({
        "keys": keys,
        "leases": leases,
        "source_revision": source_revision,
        "source_revision_now": newest,
        "revision": revision,
        "kept_mod_revisions": has_mod_revisions,
    });
    let mut line = format!(
        "imported and checked {} and {} of etcd's revision {source_revision}; the group is at revision {revision}",
        counted(keys, "key"),
        counted(leases, "lease")
    );
    if users + roles > 0 {
        (summary["users"], summary["roles"]) = (users.into(), roles.into());
        line += &format!(", and has etcd's {} and {}", counted(users, "user"), counted(roles, "role"));
    }
    confirm(if arguments.connection.json { summary.to_string() } else { line });
    Ok(())
}
