//! One interactive transaction, on the node that its client is connected to.
//!
//! It reads this node's copy at its snapshot's revision, and keeps its writes to itself. Only locks and the
//! commit need the master. The commit carries what was read, and the sequencer refuses it if any of that
//! has changed since. So a transaction without locks outlasts a failover, and holds no files.
//!
//! After a lock is granted the snapshot moves on to the newest revision, if nothing that the transaction
//! depends on has changed in between. Otherwise a waiter would always read what its predecessor had replaced.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::limits::{DEFAULT_LOCK_TIMEOUT, DEFAULT_TRANSACTION_TIMEOUT, MAX_TRANSACTION_TIMEOUT};
use matchpoint_client::v1::step::Kind as Step;
use matchpoint_client::v1::step_reply::Kind as Reply;
use matchpoint_client::v1::{
    self, Begin, Consistency, Durability, Found, Isolation, Key, Lock, LockMode, Write, Written,
};
use matchpoint_engine::{DatabaseId, Span};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::lock_session::LockSession;
use super::reader::Reader;
use super::workspace::Workspace;
use crate::access::{Mode, Rights};
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::{NativeWrite, check_key, check_mutations, check_name, check_range, check_scan};
use crate::proto::LockRequest;
use crate::read::WAIT_TIMEOUT;
use crate::server::shared::CallContext;
use crate::write::{Command, RESULT_TIMEOUT};

const MAX_GLANCING_BYTES: usize = 16 << 10;

pub(crate) struct Transaction {
    api: CallContext,
    name: String,
    isolation: Isolation,
    consistency: Option<Consistency>,
    is_read_only: bool,
    timeout: Duration,
    pub deadline: Instant,
    lock_timeout: Duration,
    /// Of the snapshot. Under read-committed, of the last step.
    pub revision: u64,
    /// Shared with the job that is under way.
    workspace: Arc<Mutex<Workspace>>,
    holder: Option<LockSession>,
    /// That of the access rules when it began.
    rules_revision: u64,
}

fn duration(what: &str, ms: u64) -> Result<Duration, Error> {
    let detail = || format!("{what} is at most {} s", MAX_TRANSACTION_TIMEOUT.as_secs());
    Some(Duration::from_millis(ms))
        .filter(|&given| given <= MAX_TRANSACTION_TIMEOUT)
        .ok_or_else(|| Kind::Invalid.because(detail()))
}

/// Whether a transaction can go on after a step has failed so.
pub(crate) fn survives(error: &Error) -> bool {
    !matches!(
        error.kind(),
        Kind::Conflict
            | Kind::Deadlock
            | Kind::TimedOut
            | Kind::Compacted
            | Kind::Stopping
            | Kind::NoUser
            | Kind::BadToken
    )
}

impl Transaction {
    pub async fn begin(api: CallContext, begin: Begin) -> Result<Self, Error> {
        let Begin { isolation, consistency, read_only, name, timeout_ms, lock_timeout_ms } = begin;
        let isolation = Isolation::try_from(isolation).map_err(|_| Error::unknown("the isolation level"))?;
        if !name.is_empty() {
            check_name("a transaction's name", &name)?;
        }
        let timeout =
            if timeout_ms == 0 { DEFAULT_TRANSACTION_TIMEOUT } else { duration("the time-out", timeout_ms)? };
        let lock_timeout =
            lock_timeout_ms.map_or(Ok(DEFAULT_LOCK_TIMEOUT), |ms| duration("the lock time-out", ms))?;
        let deadline = Instant::now() + timeout;
        api.reads.satisfy(consistency.as_ref()).await?;
        Ok(Self {
            revision: api.member.engine().view().applied().revision,
            workspace: Arc::new(
                if read_only { Workspace::default() } else { Workspace::new(isolation) }.into(),
            ),
            is_read_only: read_only,
            holder: None,
            rules_revision: api.authorizer.policy.rules().await?.revision,
            api,
            name,
            isolation,
            consistency,
            timeout,
            deadline,
            lock_timeout,
        })
    }

    pub fn bytes(&self) -> usize {
        self.workspace.lock().bytes()
    }

    pub fn timed_out(&self) -> Error {
        let name = if self.name.is_empty() {
            "the transaction".into()
        } else {
            format!("transaction {:?}", self.name)
        };
        Kind::TimedOut.because(format!(
            "{name} is aborted, because it has outlasted its time-out of {:?}",
            self.timeout
        ))
    }

    /// Waits until its user is gone, or it could not commit any more, so that it keeps no lock past its permission.
    pub fn revocation(&self) -> impl Future<Output = Error> + use<> {
        let (pass, began_under, is_read_only) =
            (self.api.authorizer.clone(), self.rules_revision, self.is_read_only);
        async move {
            let have_changed = || pass.policy.last_rules().is_some_and(|rules| rules.revision > began_under);
            let need = |rights: &Rights| match !is_read_only && rights.user().is_some() && have_changed() {
                true => Err(Error::changed_rules()),
                false => Ok(()),
            };
            pass.wait_for_denial(need).await
        }
    }

    fn require_writable(&self) -> Result<(), Error> {
        if self.is_read_only { Err(Kind::Invalid.because("the transaction is read-only")) } else { Ok(()) }
    }

    /// Under read-committed, each step starts from the newest revision.
    async fn refresh(&mut self) -> Result<(), Error> {
        if self.isolation == Isolation::ReadCommitted {
            self.api.reads.satisfy(self.consistency.as_ref()).await?;
            self.revision = self.api.member.engine().view().applied().revision;
        }
        Ok(())
    }

    /// A glance does not count the work on a transaction's own reads and writes, so a large one takes none.
    fn glances(&self, reads: usize) -> usize {
        if self.bytes() <= MAX_GLANCING_BYTES { reads } else { 0 }
    }

    /// A job of some `reads` may be [given up halfway](crate::read::Reads::look_up), and run again. Noting a read
    /// twice does no harm.
    async fn read_at<T: Send + 'static>(
        &mut self,
        (revision, reads): (u64, usize),
        job: impl Fn(&mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        let (workspace, time_ms) = (self.workspace.clone(), self.api.group_time_ms());
        let read = move |view: &_, rights| {
            job(&mut Reader::new(view, rights, revision, time_ms, &mut workspace.lock())?)
        };
        self.api
            .metrics
            .reads
            .time(self.api.reads.look_up(&self.api.authorizer, self.glances(reads), read))
            .await
    }

    async fn read<T: Send + 'static>(
        &mut self,
        reads: usize,
        job: impl Fn(&mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        self.refresh().await?;
        self.read_at((self.revision, reads), job).await
    }

    pub fn found(&self, found: Found) -> Reply {
        Reply::Found(Found { revision: self.revision, ..found })
    }

    /// Runs any step but the first and the last.
    pub async fn step(&mut self, step: Step) -> Result<Option<Reply>, Error> {
        match step {
            Step::Get(key) => {
                check_key(&key)?;
                let record = self.read(1, move |reader| reader.get(&key, false)).await?;
                return Ok(Some(self.found(Found { record, ..Default::default() })));
            }
            Step::GetForUpdate(key) => {
                let Key { database, key: row } = key.clone();
                self.lock(Lock { database, key: Some(row), mode: LockMode::Update.into(), no_wait: false })
                    .await?;
                let record = self.read_at((self.revision, 1), move |reader| reader.get(&key, true)).await?;
                return Ok(Some(self.found(Found { record, ..Default::default() })));
            }
            Step::Count(range) => {
                check_range(&range)?;
                let count = self.read(1, move |reader| reader.count(&range)).await?;
                return Ok(Some(self.found(Found { count, ..Default::default() })));
            }
            Step::Scan(request) => {
                let resumed = check_scan(&request)?.filter(|_| self.isolation == Isolation::ReadCommitted);
                let page = move |reader: &mut Reader| reader.page(&request);
                let page = match resumed {
                    Some(revision) => self.read_at((revision, 1), page).await,
                    None => self.read(1, page).await,
                };
                return Ok(Some(Reply::Page(page?)));
            }
            Step::Mutate(mutations) => {
                self.require_writable().and_then(|()| check_mutations(&mutations))?;
                // Writes that are undone still count toward the limits, so several are not tried twice.
                let reads = usize::from(mutations.mutations.len() == 1);
                return Ok(Some(Reply::Written(
                    self.read(reads, move |reader| reader.mutate(&mutations)).await?,
                )));
            }
            Step::Lock(lock) => self.lock(lock).await?,
            Step::Savepoint(name) => {
                check_name("a savepoint's name", &name)?;
                self.workspace.lock().set_savepoint(name)?;
            }
            Step::RollBackTo(name) => {
                check_name("a savepoint's name", &name)?;
                self.workspace.lock().roll_back_to(&name)?;
            }
            Step::Begin(_) | Step::Commit(_) | Step::Abort(_) => {
                return Err(Kind::Invalid.because("the transaction has begun already"));
            }
        }
        Ok(None)
    }

    async fn acquire(&mut self, wanted: Vec<LockRequest>, wait: Duration) -> Result<(), Error> {
        // A commit that starts just in time still has its locks.
        let life = self.deadline.saturating_duration_since(Instant::now()) + RESULT_TIMEOUT;
        let holder = match &mut self.holder {
            Some(holder) => holder,
            None => self.holder.insert(LockSession::open(&self.api.member, &self.name, life).await?),
        };
        holder.acquire(&self.api.member, wanted, wait).await
    }

    async fn lock(&mut self, Lock { database, key, mode, no_wait }: Lock) -> Result<(), Error> {
        self.require_writable()?;
        LockMode::try_from(mode).map_err(|_| Error::unknown("the lock's mode"))?;
        check_key(&Key { database: database.clone(), key: key.clone().unwrap_or("whole".into()) })?;
        self.workspace.lock().spend(key.as_ref().map_or(0, |key| key.len()))?;
        let keys = key.as_deref().map_or(Span::ALL, Span::of_key);
        let open = move |reader: &mut Reader| {
            // Even a shared lock holds off writers.
            reader.rights().require(Mode::Write, &database, || keys.clone())?;
            reader.open(&database).map(|(name, found)| (name.to_owned(), found))
        };
        let (database_name, database) = self.read(1, open).await?;
        let wanted = LockRequest { database, database_name, key, mode };
        let row = wanted.key.is_some().then(|| wanted.keys());
        self.acquire(vec![wanted], if no_wait { Duration::ZERO } else { self.lock_timeout }).await?;
        // The lock is held, but this transaction may not have seen what was written before that.
        self.catch_up(database.id(), row).await.map_err(|error| match survives(&error) {
            true => Kind::Conflict
                .because(format!("the transaction could not catch up with its lock: {}", error.detail)),
            false => error,
        })
    }

    /// Waits for every write that the sequencer has let pass, and moves the snapshot past them.
    async fn catch_up(&mut self, database: DatabaseId, row: Option<Span>) -> Result<(), Error> {
        let done =
            self.api.writes.run(self.api.authorizer.caller.clone(), Command::Native(Box::default())).await?;
        let applied = self.api.member.applied_when(|applied| applied.vlsn.0 >= done.vlsn);
        timeout(WAIT_TIMEOUT, applied).await.map_err(|_| Kind::ReadTimedOut.because("the node is behind"))?;
        let (workspace, revision) = (self.workspace.clone(), self.revision);
        self.revision = self
            .api
            .reads
            .look_up(&self.api.authorizer, self.glances(1), move |view, _| {
                workspace.lock().note_lock(view, revision, database, row.clone())
            })
            .await?;
        Ok(())
    }

    pub async fn commit(
        &mut self,
        v1::Commit { id, durability, prepare }: v1::Commit,
    ) -> Result<Written, v1::Failure> {
        Durability::try_from(durability).map_err(|_| Error::unknown("the durability"))?;
        if let Some(id) = &prepare {
            self.require_writable().and_then(|()| check_name("a global id", id))?;
            self.workspace.lock().require_preparable()?;
        }
        if self.holder.is_some() {
            let wanted = self.workspace.lock().exclusive_locks();
            self.acquire(wanted, self.lock_timeout.min(RESULT_TIMEOUT / 2)).await?;
        } else if prepare.is_none() && !self.workspace.lock().has_writes() {
            // It is serialized at its snapshot.
            return Ok(Written { revision: self.revision, ..Default::default() });
        }
        let mut commit = self.workspace.lock().to_commit(self.revision);
        (commit.owner, commit.prepare) = (self.holder.as_ref().map_or(0, |holder| holder.owner), prepare);
        commit.name = self.name.clone();
        commit.user = self.api.authorizer.rights().await?.user().unwrap_or_default().into();
        commit.rules_revision = self.rules_revision;
        self.api
            .write_native(NativeWrite { write: Write { id, durability, change: None }, commit: Some(commit) })
            .await
    }
}
