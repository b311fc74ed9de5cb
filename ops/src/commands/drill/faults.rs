//! The drills. Each ends with all three nodes running and linked, and fails if what it is for did not happen.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use matchpoint_client::{Client, Code, DEFAULT_DATABASE, Durability, Error, Keys};
use matchpoint_engine::Mark;
use rustix::process::Signal;

use super::scratch::{NODES, Scratch, name, others, until};
use super::workload::Workload;
use crate::arguments::DrillName;

const STRANDING_TIMEOUT: Duration = Duration::from_secs(2);
const FILLER_PREFIX: &str = "filler/";
const FILLER_BYTES: usize = 128 << 10;
/// Fillers of this number are many times what a drill's disk holds, so a drill that needs more has failed.
const MAX_FILLERS: usize = 4000;

impl DrillName {
    pub(super) fn settings(self) -> &'static [&'static str] {
        match self {
            Self::NetworkRestore | Self::DiskFull => &["--max-disk=16MiB", "--history-retention=1s"],
            Self::CorruptReplica => &["--check-interval=1s"],
            // Files are then cleaned and scrubbed while the faults go on.
            Self::Soak => &["--max-disk=128MiB", "--history-retention=5s", "--check-interval=10s"],
            _ => &[],
        }
    }

    pub(super) fn is_seamless(self) -> bool {
        matches!(self, Self::RollingRestart | Self::Transfer)
    }

    pub(super) async fn play(self, scratch: &mut Scratch, workload: &Workload) -> anyhow::Result<()> {
        let master = scratch.master(&NODES).await?;
        let [replica, other] = others(master);
        let failover = async |scratch: &Scratch| {
            scratch.master(&[replica, other]).await?;
            workload.progress().await
        };
        match self {
            Self::KillMaster => {
                scratch.end(&[master], Signal::KILL).await?;
                failover(scratch).await?;
                scratch.start(master)
            }
            Self::PauseMaster => {
                scratch.signal(master, Signal::STOP, "freezes")?;
                failover(scratch).await?;
                scratch.signal(master, Signal::CONT, "wakes")
            }
            Self::PartitionMaster | Self::OneWayPartition => {
                let is_whole = self == Self::PartitionMaster;
                let outward = [(master, replica), (master, other)].into_iter().filter(|_| is_whole);
                let direct =
                    Client::new([&scratch.endpoints()[master]])?.with_durability(Durability::LocalSync);
                let direct = direct.with_timeout(STRANDING_TIMEOUT).database(DEFAULT_DATABASE);
                _ = direct.put("connected", "").await;
                scratch.links.cut([(replica, master), (other, master)].into_iter().chain(outward));
                scratch.timeline.note(format!(
                    "cuts the links {} {}",
                    if is_whole { "to and from" } else { "to" },
                    name(master)
                ));
                // The writers may be between writes or at a replica, and so leave nothing to roll back.
                workload.strand(&direct).await;
                failover(scratch).await?;
                scratch.links.cut([]);
                scratch.timeline.note("mends the links");
                if is_whole { scratch.logged(Mark::RolledBack, "a rollback").await } else { Ok(()) }
            }
            Self::RollingRestart => {
                for node in [replica, other, master] {
                    scratch.end(&[node], Signal::TERM).await?;
                    scratch.start(node)?;
                    scratch.caught_up(node).await?;
                    workload.progress().await?;
                }
                Ok(())
            }
            Self::ReplicaCatchUp => {
                scratch.end(&[replica], Signal::KILL).await?;
                workload.progress().await?;
                scratch.start(replica)?;
                scratch.caught_up(replica).await?;
                ensure!(!scratch.timeline.has(Mark::RestoreBegun), "the replica needed a network restore");
                Ok(())
            }
            Self::NetworkRestore => scratch.outrun(replica).await,
            Self::WipeReplica => {
                scratch.wipe(replica).await?;
                scratch.start(replica)?;
                scratch.logged(Mark::Rejoined, "a rejoin").await
            }
            Self::CorruptReplica => {
                scratch.corrupt(replica)?;
                scratch.logged(Mark::DamageRepaired, "a repair").await
            }
            Self::CorruptAll => scratch.corrupt_all().await,
            Self::CorruptAndWipe => scratch.corrupt_and_wipe(workload).await,
            Self::DiskFull => scratch.fill().await,
            Self::KillAll => {
                scratch.end(&NODES, Signal::KILL).await?;
                NODES.into_iter().try_for_each(|node| scratch.start(node))
            }
            Self::Transfer => {
                super::transfer::there_and_back(&scratch.client, &scratch.timeline, workload).await
            }
            Self::All => unreachable!("it stands for the others"),
            Self::Soak => unreachable!("it runs workloads of its own"),
        }
    }
}

impl Scratch {
    async fn logged(&self, mark: Mark, what: &str) -> anyhow::Result<()> {
        until(what, async || self.timeline.has(mark).then_some(())).await
    }

    async fn put_filler(&self, key: usize) -> Result<(), Error> {
        self.client
            .database(DEFAULT_DATABASE)
            .put(format!("{FILLER_PREFIX}{key}"), [1; FILLER_BYTES])
            .await
            .map(drop)
    }

    async fn outrun(&mut self, replica: usize) -> anyhow::Result<()> {
        self.end(&[replica], Signal::KILL).await?;
        let last_of = async |node| self.status(node).await.and_then(|status| status.last_vlsn);
        let missed = last_of(self.master(&others(replica)).await?).await;
        for _ in 0..MAX_FILLERS {
            self.put_filler(0).await?;
            let [one, other] = others(replica);
            let is_past = async |node| {
                self.status(node).await.is_some_and(|status| status.first_vlsn > missed.map(|vlsn| vlsn + 1))
            };
            if is_past(one).await && is_past(other).await {
                self.timeline
                    .note(format!("has written until the entries that {} lacks are gone", name(replica)));
                self.start(replica)?;
                self.logged(Mark::RestoreBegun, "the start of a network restore").await?;
                return self.logged(Mark::RestoreComplete, "a network restore").await;
            }
        }
        bail!("the master never gave up the entries that the replica lacks")
    }

    fn corrupt(&self, node: usize) -> anyhow::Result<()> {
        let path =
            self.data(node).join("log").join(matchpoint_engine::file_name(matchpoint_vlsn::FileNumber(1)));
        let (file, mut byte) = (File::options().read(true).write(true).open(&path)?, [0]);
        let offset = file.metadata()?.len() / 2;
        file.read_exact_at(&mut byte, offset)?;
        file.write_all_at(&[byte[0] ^ 1], offset)?;
        self.timeline.note(format!("flips a bit at offset {offset} in the log of {}", name(node)));
        Ok(())
    }

    async fn fill(&self) -> anyhow::Result<()> {
        self.timeline.note("starts to fill the disks");
        let database = self.client.database(DEFAULT_DATABASE);
        for key in 0..MAX_FILLERS {
            match self.put_filler(key).await {
                Err(Error::Refused { code: Code::ResourceExhausted, message }) => {
                    self.timeline.note(format!("is refused: {message}"));
                    let deleted = database.delete_range(Keys::prefix(FILLER_PREFIX)).await?.deleted;
                    ensure!(deleted == key as u64, "the full group had {deleted} of {key} fillers");
                    self.timeline.note("deletes what it filled them with");
                    until("room for a large put", async || self.put_filler(0).await.ok()).await?;
                    self.timeline.note("can put again");
                    return Ok(());
                }
                result => result.map_err(|error| anyhow!("filling the disks failed: {error}"))?,
            }
        }
        bail!("the disks never filled")
    }
}
