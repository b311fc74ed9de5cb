//! One transaction, from `begin` to `commit`. Dropping it aborts it.
//!
//! A transaction that has waited for a lock has an old snapshot, which lacks what the lock's last owner
//! wrote. If it read on from there, its commit would always conflict. So after each lock the snapshot moves
//! on to the newest revision, provided that nothing the transaction has read has changed in between. Take
//! your locks before you read.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::{Isolation, LockMode, Record, v1};
use matchpoint_engine::{DatabaseId, Span};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::lock_session::LockSession;
use super::registry::{Registration, Summary};
use super::types::{CommitOptions, Committed, Lock, Mutated, Mutation, Options, Page, Scan, StepError};
use super::{Copying, Reader, Transactions, Workspace};
use crate::access::{Authorizer, Mode, Rights};
use crate::chunked::LargeValue;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::memory::{Account, Reservation};
use crate::native::{check_database, check_key, check_mutations, check_name, check_span};
use crate::proto::{LockRequest, NativeWrite};
use crate::read::WAIT_TIMEOUT;
use crate::time::group_clock::estimate_ms;
use crate::write::{Command, RESULT_TIMEOUT};

/// With a larger workspace, no read is tried on the calling thread.
const MAX_INLINE_WORKSPACE_BYTES: usize = 16 << 10;

pub(crate) struct Transaction {
    node: Arc<Transactions>,
    authorizer: Authorizer,
    options: Options,
    deadline: Instant,
    /// The revision of the snapshot. Under read-committed, that of the last step.
    revision: u64,
    /// The revision of the access rules when it began.
    rules_revision: u64,
    /// Shared with the read that is under way, which may be on another thread.
    workspace: Arc<Mutex<Workspace>>,
    /// Absent for an internal transaction.
    registration: Option<Registration>,
    /// That of its workspace, if it serves a client.
    memory: Option<Reservation>,
    /// What the last record of the last step lacks.
    large_value: Option<LargeValue>,
    /// Absent until the first lock.
    lock_session: Option<LockSession>,
    has_ended: bool,
}

/// Whether a transaction is over once a step has failed with `error`.
fn is_fatal(error: &Error) -> bool {
    matches!(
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
    pub(super) async fn begin(
        node: Arc<Transactions>,
        authorizer: Authorizer,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let began_at = Instant::now();
        node.reads.satisfy(options.consistency).await?;
        let revision = node.member.engine().view().applied().revision;
        let rules_revision = authorizer.policy.rules().await?.revision;
        let workspace =
            if options.is_read_only { Workspace::default() } else { Workspace::new(options.isolation) };
        let registration = (!options.is_internal).then(|| {
            node.registry.register(Summary {
                name: options.name.clone(),
                user: authorizer.caller.name().map(String::from),
                isolation: options.isolation,
                is_read_only: options.is_read_only,
                began_at,
                steps: 0,
                bytes: 0,
            })
        });
        Ok(Self {
            deadline: began_at + options.timeout,
            node,
            authorizer,
            options,
            revision,
            rules_revision,
            workspace: Arc::new(Mutex::new(workspace)),
            registration,
            memory: None,
            large_value: None,
            lock_session: None,
            has_ended: false,
        })
    }

    /// Has its workspace count against a connection's memory. From now on the last record of a get or a page may lack
    /// its value, so call [`take_large_value`](Self::take_large_value) after each.
    pub fn serve_client(&mut self, memory: &Account) {
        self.memory = Some(memory.charge(0));
    }

    pub fn take_large_value(&mut self) -> Option<LargeValue> {
        self.large_value.take()
    }

    /// The revision that its last step read at.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn require_writable(&self) -> Result<(), Error> {
        if self.options.is_read_only {
            return Err(Kind::Invalid.because("the transaction is read-only"));
        }
        Ok(())
    }

    /// Waits until the transaction has to be aborted, and says why: it has timed out, its user has gone, or
    /// the access rules have changed so that it could not commit.
    ///
    /// A step or a commit that starts after the deadline fails with the same error. But a transaction has no
    /// task of its own, so nothing else ends one that is idle or in the middle of a step. Race the steps and
    /// the waits between them against this future, and drop the transaction if it wins. Do not race a commit:
    /// its result would be lost.
    pub fn interruption(&self) -> impl Future<Output = Error> + use<> {
        let Options { timeout, is_read_only, .. } = self.options;
        let name = self.options.name.clone();
        let deadline = self.deadline;
        let authorizer = self.authorizer.clone();
        let began_under = self.rules_revision;
        async move {
            let have_changed =
                || authorizer.policy.last_rules().is_some_and(|rules| rules.revision > began_under);
            let need = |rights: &Rights| match !is_read_only && rights.user().is_some() && have_changed() {
                true => Err(Error::changed_rules()),
                false => Ok(()),
            };
            tokio::select! {
                biased;
                () = sleep_until(deadline) => timed_out(&name, timeout),
                refusal = authorizer.wait_for_denial(need) => refusal,
            }
        }
    }

    /// With duplicates, gives the key's first record.
    pub async fn get(&mut self, database: String, key: Bytes) -> Result<Option<Record>, StepError> {
        self.require_open()?;
        let work = async {
            check_key(&database, &key)?;
            self.read(1, move |reader| reader.get(&database, &key)).await
        };
        let result = work.await;
        self.finish_step(result)
    }

    /// Takes an update lock on the key, and then reads it.
    pub async fn get_for_update(
        &mut self,
        database: String,
        key: Bytes,
    ) -> Result<Option<Record>, StepError> {
        self.require_open()?;
        let work = async {
            let lock = Lock {
                database: database.clone(),
                key: Some(key.clone()),
                mode: LockMode::Update,
                no_wait: false,
            };
            self.take_lock(lock).await?;
            self.read_at(self.revision, 1, move |reader| reader.get_locked(&database, &key)).await
        };
        let result = work.await;
        self.finish_step(result)
    }

    pub async fn count(&mut self, database: String, keys: Span) -> Result<u64, StepError> {
        self.require_open()?;
        let work = async {
            check_span(&database, &keys)?;
            self.read(1, move |reader| reader.count(&database, &keys)).await
        };
        let result = work.await;
        self.finish_step(result)
    }

    /// Gives one page. Under read-committed, all pages of a scan show the revision of its first.
    pub async fn scan(&mut self, scan: Scan) -> Result<Page, StepError> {
        self.require_open()?;
        let work = async {
            scan.check()?;
            let resumed =
                scan.resumed_revision().filter(|_| self.options.isolation == Isolation::ReadCommitted);
            let page = move |reader: &mut Reader| reader.page(&scan);
            match resumed {
                Some(revision) => self.read_at(revision, 1, page).await,
                None => self.read(1, page).await,
            }
        };
        let result = work.await;
        self.finish_step(result)
    }

    /// Makes all of `mutations` in order, or none. Only this transaction sees them before its commit.
    pub async fn mutate(&mut self, mutations: Vec<Mutation>) -> Result<Mutated, StepError> {
        self.require_open()?;
        let mutations =
            v1::Mutations { mutations: mutations.into_iter().map(Mutation::into_message).collect() };
        let work = async {
            self.require_writable()?;
            check_mutations(&mutations)?;
            // An attempt on this thread may be undone halfway, and undone writes still count toward the
            // transaction's limits. So only a single mutation is tried here.
            let reads = usize::from(mutations.mutations.len() == 1);
            self.read(reads, move |reader| reader.mutate(&mutations)).await
        };
        let result = work.await;
        self.finish_step(result)
    }

    /// Fails with a conflict if both the locked key and something that the transaction has read have changed
    /// since its snapshot.
    pub async fn lock(&mut self, lock: Lock) -> Result<(), StepError> {
        self.require_open()?;
        let result = self.take_lock(lock).await;
        self.finish_step(result)
    }

    /// Sets a savepoint, which hides any earlier one of that name.
    pub fn savepoint(&mut self, name: String) -> Result<(), StepError> {
        self.require_open()?;
        let result = check_savepoint(&name).and_then(|()| self.workspace.lock().set_savepoint(name));
        self.finish_step(result)
    }

    /// Undoes the writes since a savepoint, and forgets later savepoints. Locks stay.
    pub fn roll_back_to(&mut self, name: &str) -> Result<(), StepError> {
        self.require_open()?;
        let result = check_savepoint(name).and_then(|()| self.workspace.lock().roll_back_to(name));
        self.finish_step(result)
    }

    /// Fails a step that the caller has refused itself, such as one that it could not decode. It counts as a
    /// step like any other.
    pub fn refuse<T>(&mut self, error: Error) -> Result<T, StepError> {
        self.require_open()?;
        self.finish_step(Err(error))
    }

    /// Ends the transaction, whatever the result. Only if the request id is out of its time does the
    /// transaction stay open, for another attempt with a new id.
    pub async fn commit(&mut self, options: CommitOptions) -> Result<Committed, StepError> {
        self.end(options, None).await
    }

    /// As [`commit`](Self::commit), but only validates and stores the transaction, under `global_id`. From
    /// then on it blocks writes to the keys that it read or wrote, until a write of the native API commits it
    /// or rolls it back.
    pub async fn prepare(
        &mut self,
        global_id: String,
        options: CommitOptions,
    ) -> Result<Committed, StepError> {
        self.end(options, Some(global_id)).await
    }

    fn require_open(&self) -> Result<(), StepError> {
        if self.has_ended {
            return Err(StepError::Ended(Kind::Invalid.because("the transaction has ended")));
        }
        if Instant::now() >= self.deadline {
            return Err(StepError::Ended(timed_out(&self.options.name, self.options.timeout)));
        }
        Ok(())
    }

    /// Counts the memory that a step has taken, and decides whether the transaction goes on.
    fn finish_step<T>(&mut self, result: Result<T, Error>) -> Result<T, StepError> {
        let bytes = self.workspace.lock().bytes();
        self.registration.as_ref().inspect(|registration| registration.note_step(bytes));
        let counted = self.memory.as_mut().map_or(Ok(()), |memory| memory.try_resize(bytes));
        self.large_value.take_if(|_| counted.is_err() || result.is_err());
        let fatal = match (counted, result) {
            (Ok(()), Ok(value)) => return Ok(value),
            (Ok(()), Err(error)) if !is_fatal(&error) => return Err(StepError::Refused(error)),
            (Ok(()), Err(error)) => error,
            (Err(no_memory), _) => self.node.metrics.note_refusal(no_memory),
        };
        self.has_ended = true;
        Err(StepError::Ended(fatal))
    }

    /// The `reads` to give [`Reads::look_up`](crate::read::Reads::look_up). That bounds a job on the calling
    /// thread by its work in the engine, and does not see its work on the workspace. So a large workspace
    /// rules the attempt out.
    fn inline_reads(&self, reads: usize) -> usize {
        if self.workspace.lock().bytes() <= MAX_INLINE_WORKSPACE_BYTES { reads } else { 0 }
    }

    /// Runs `job` on the snapshot. Under read-committed, it first takes a new one.
    async fn read<T: Send + 'static>(
        &mut self,
        reads: usize,
        job: impl Fn(&mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        if self.options.isolation == Isolation::ReadCommitted {
            self.node.reads.satisfy(self.options.consistency).await?;
            self.revision = self.node.member.engine().view().applied().revision;
        }
        self.read_at(self.revision, reads, job).await
    }

    /// Unless `reads` is 0, `job` may be abandoned halfway and run again. It does no harm to note a read
    /// twice.
    async fn read_at<T: Send + 'static>(
        &mut self,
        revision: u64,
        reads: usize,
        job: impl Fn(&mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        let workspace = self.workspace.clone();
        let time_ms = estimate_ms(&self.node.member);
        let copying = match &self.memory {
            Some(memory) => Some(Copying::when_there_is_room(&self.node.reads, memory.account()).await?),
            None => None,
        };
        let read = move |view: &_, rights| {
            let workspace = &mut workspace.lock();
            let reader = &mut Reader::new(view, rights, revision, time_ms, workspace)?;
            match &copying {
                Some(copying) => reader.for_client(copying, &job),
                None => Ok((job(reader)?, None)),
            }
        };
        let reads = self.inline_reads(reads);
        let result;
        (result, self.large_value) =
            self.node.metrics.reads.time(self.node.reads.look_up(&self.authorizer, reads, read)).await?;
        Ok(result)
    }

    async fn take_lock(&mut self, Lock { database, key, mode, no_wait }: Lock) -> Result<(), Error> {
        self.require_writable()?;
        match &key {
            Some(key) => check_key(&database, key)?,
            None => check_database(&database)?,
        }
        self.workspace.lock().spend(key.as_ref().map_or(0, |key| key.len()))?;
        let keys = key.as_deref().map_or(Span::ALL, Span::of_key);
        let open = move |reader: &mut Reader| {
            // Even a shared lock blocks writers, so it needs the permission to write.
            reader.rights().require(Mode::Write, &database, || keys.clone())?;
            reader.open(&database).map(|(name, found)| (name.to_owned(), found))
        };
        let (database_name, database) = self.read(1, open).await?;
        let request = LockRequest { database, database_name, key, mode: mode.into() };
        let row = request.key.is_some().then(|| request.keys());
        let wait = if no_wait { Duration::ZERO } else { self.options.lock_timeout };
        self.acquire(vec![request], wait).await?;
        // The lock is held now and cannot be given back. A transaction that has not seen the writes before it
        // must not go on, so every error is fatal here.
        self.catch_up(database.id(), row).await.map_err(|error| match is_fatal(&error) {
            true => error,
            false => Kind::Conflict
                .because(format!("the transaction could not catch up with its lock: {}", error.detail)),
        })
    }

    async fn acquire(&mut self, locks: Vec<LockRequest>, wait: Duration) -> Result<(), Error> {
        // The session outlasts the deadline, so that a commit which starts just in time still has its locks.
        let life = self.deadline.saturating_duration_since(Instant::now()) + RESULT_TIMEOUT;
        let member = &self.node.member;
        let session = match &mut self.lock_session {
            Some(session) => session,
            None => self.lock_session.insert(LockSession::open(member, &self.options.name, life).await?),
        };
        session.acquire(member, locks, wait).await
    }

    /// Waits for every write that the sequencer accepted before the lock, and moves the snapshot past them.
    async fn catch_up(&mut self, database: DatabaseId, row: Option<Span>) -> Result<(), Error> {
        let barrier = Command::Native(Box::default());
        let done = self.node.writes.run(self.authorizer.caller.clone(), barrier).await?;
        let applied = self.node.member.applied_when(|applied| applied.vlsn.0 >= done.vlsn);
        self.node
            .member
            .timeout(WAIT_TIMEOUT, applied)
            .await
            .map_err(|_| Kind::ReadTimedOut.because("the node is behind"))?;
        let workspace = self.workspace.clone();
        let revision = self.revision;
        let note = move |view: &_, _| workspace.lock().note_lock(view, revision, database, row.clone());
        let reads = self.inline_reads(1);
        self.revision = self.node.reads.look_up(&self.authorizer, reads, note).await?;
        Ok(())
    }

    async fn end(&mut self, options: CommitOptions, prepare: Option<String>) -> Result<Committed, StepError> {
        self.require_open()?;
        // Set first: if the caller stops waiting, the commit may still take effect, and must not be sent
        // twice.
        self.has_ended = true;
        match self.send_commit(options, prepare).await {
            Err(error) if error.kind() == Kind::IdOutOfTime => {
                self.has_ended = false;
                Err(StepError::Refused(error))
            }
            result => result.map_err(StepError::Ended),
        }
    }

    async fn send_commit(
        &mut self,
        options: CommitOptions,
        prepare: Option<String>,
    ) -> Result<Committed, Error> {
        if let Some(global_id) = &prepare {
            self.require_writable()?;
            check_name("a global id", global_id)?;
            self.workspace.lock().require_preparable()?;
        }
        if self.lock_session.is_some() {
            let locks = self.workspace.lock().exclusive_locks();
            self.acquire(locks, self.options.lock_timeout.min(RESULT_TIMEOUT / 2)).await?;
        } else if prepare.is_none() && !self.workspace.lock().has_writes() {
            // It only read one snapshot, so it is serialized there and needs no validation.
            return Ok(Committed { revision: self.revision, token: None, lacks_acknowledgements: false });
        }
        let mut commit = self.workspace.lock().to_commit(self.revision);
        commit.owner = self.lock_session.as_ref().map_or(0, |session| session.owner);
        commit.prepare = prepare;
        commit.name = self.options.name.clone();
        commit.user = self.authorizer.rights().await?.user().unwrap_or_default().into();
        commit.rules_revision = self.rules_revision;

        let write = v1::Write { id: options.id, durability: options.durability.into(), change: None };
        let native = Box::new(NativeWrite { write, commit: Some(commit) });
        let durability = native.durability();
        let Transactions { writes, metrics, .. } = &*self.node;
        let done =
            metrics.writes.time(writes.run(self.authorizer.caller.clone(), Command::Native(native))).await?;
        let acknowledged = writes.acknowledge(done, durability).await;
        Ok(Committed {
            revision: acknowledged.written.revision,
            token: acknowledged.written.token,
            lacks_acknowledgements: acknowledged.lacks_acknowledgements,
        })
    }
}

fn check_savepoint(name: &str) -> Result<(), Error> {
    check_name("a savepoint's name", name)
}

fn timed_out(name: &str, timeout: Duration) -> Error {
    let name = if name.is_empty() { "the transaction".into() } else { format!("transaction {name:?}") };
    Kind::TimedOut.because(format!("{name} is aborted, because it has outlasted its time-out of {timeout:?}"))
}
