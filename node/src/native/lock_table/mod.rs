//! Who holds and who waits for each lock. The table lives in the master's memory, and its locks end with the
//! term.
//!
//! Locks let contending transactions take turns, where they would otherwise conflict and retry. Isolation
//! does not rest on them: every commit is validated, and is refused if its locks have been lost.
//!
//! An *owner* is one transaction. To lock a key, it first takes an *intention* lock on the key's database, so
//! that it meets any lock on the whole database. Waiters are served in order, but one that already holds the
//! lock in a weaker mode goes first.
//!
//! An owner waits for one lock at a time, so only an owner that starts to wait can close a cycle. The table
//! looks for a deadlock at that moment and at no other, and refuses that owner:
//!
//! ```text
//! a holds x, b holds y     a waits for y     b asks for x: refused, with the cycle b, a, b
//! ```

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use bytes::Bytes;
use matchpoint_client::limits::MAX_LOCKS;
use matchpoint_engine::{DatabaseId, Mark, Span};
use matchpoint_vlsn::Term;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::quote;
use crate::error::{Error, Kind};
use crate::proto::LockRequest;

const MAX_NAMED_BLOCKERS: usize = 8;

/// A set of modes.
type Modes = u8;

const INTENDS_SHARED: Modes = 1;
const INTENDS_EXCLUSIVE: Modes = 2;
const SHARED: Modes = 4;
const UPDATE: Modes = 8;
const EXCLUSIVE: Modes = 16;

/// The modes that no other owner may hold beside `mode`.
fn excluded_by(mode: Modes) -> Modes {
    match mode {
        INTENDS_SHARED => EXCLUSIVE,
        INTENDS_EXCLUSIVE => SHARED | UPDATE | EXCLUSIVE,
        SHARED => INTENDS_EXCLUSIVE | EXCLUSIVE,
        UPDATE => INTENDS_EXCLUSIVE | UPDATE | EXCLUSIVE,
        _ => Modes::MAX,
    }
}

impl LockRequest {
    pub fn keys(&self) -> Span {
        self.key.as_ref().map_or(Span::ALL, |key| self.database.span_of_key(key))
    }

    fn describe(&self) -> String {
        let mode = ["a shared", "an update", "an exclusive"][self.mode() as usize];
        let key = self.key.as_ref().map_or(String::new(), |key| format!("key {} of ", quote(key)));
        format!("{mode} lock on {key}database {:?}", self.database_name)
    }

    /// The queues to pass, in order.
    fn steps(&self) -> impl Iterator<Item = (Resource, Modes)> {
        let (id, mode) = (self.database.id(), [SHARED, UPDATE, EXCLUSIVE][self.mode() as usize]);
        let intention = if mode == SHARED { INTENDS_SHARED } else { INTENDS_EXCLUSIVE };
        let row = self.key.as_ref().map(|_| ((id, Some(self.keys())), mode));
        [((id, None), if row.is_some() { intention } else { mode })].into_iter().chain(row)
    }
}

/// A whole database, or the records of one key in it. The spans of two keys are the same, or disjoint.
type Resource = (DatabaseId, Option<Span>);

struct Waiter {
    owner: u64,
    mode: Modes,
    granted: oneshot::Sender<()>,
}

#[derive(Default)]
struct Queue {
    holders: BTreeMap<u64, Modes>,
    waiters: VecDeque<Waiter>,
}

impl Queue {
    fn blockers(&self, owner: u64, excluded: Modes) -> impl Iterator<Item = u64> {
        self.holders
            .iter()
            .filter(move |&(&other, modes)| other != owner && modes & excluded != 0)
            .map(|(&other, _)| other)
    }
}

struct Owner {
    /// As errors name it.
    name: String,
    term: Term,
    held: Vec<Resource>,
    waits: Option<(Resource, LockRequest)>,
    /// When it last joined a queue.
    asked_at: Instant,
}

#[derive(Default)]
struct Table {
    queues: BTreeMap<Resource, Queue>,
    owners: BTreeMap<u64, Owner>,
}

impl Table {
    fn owner(&mut self, owner: u64) -> &mut Owner {
        self.owners.get_mut(&owner).expect("an owner leaves every queue when it ends")
    }

    /// Grants the lock to those at the front that can have it.
    fn serve(&mut self, resource: &Resource) {
        let Some(mut queue) = self.queues.remove(resource) else { return };
        while let Some(&Waiter { owner, mode, .. }) = queue.waiters.front()
            && queue.blockers(owner, excluded_by(mode)).next().is_none()
        {
            let modes = queue.holders.entry(owner).or_default();
            let owner = self.owner(owner);
            if *modes == 0 {
                owner.held.push(resource.clone());
            }
            *modes |= mode;
            owner.waits = None;
            _ = queue.waiters.pop_front().map(|waiter| waiter.granted.send(()));
        }
        if !queue.holders.is_empty() {
            self.queues.insert(resource.clone(), queue);
        }
    }

    fn stop_waiting(&mut self, owner: u64) {
        if let Some((resource, _)) = self.owner(owner).waits.take() {
            self.queues.entry(resource.clone()).or_default().waiters.retain(|waiter| waiter.owner != owner);
            self.serve(&resource);
        }
    }

    /// The holders that are in an owner's way, and then the waiter just before it.
    fn awaited_by(&self, owner: u64) -> Vec<u64> {
        let Some((resource, _)) = &self.owners[&owner].waits else { return Vec::new() };
        let queue = &self.queues[resource];
        let place = queue.waiters.iter().position(|waiter| waiter.owner == owner).expect("it waits there");
        let before = place.checked_sub(1).map(|place| queue.waiters[place].owner);
        queue.blockers(owner, excluded_by(queue.waiters[place].mode)).chain(before).collect()
    }

    /// A shortest cycle of waits, from `first` on.
    fn cycle(&self, first: u64) -> Option<Vec<u64>> {
        let (mut reached_from, mut open) = (BTreeMap::new(), VecDeque::from([first]));
        let mut seen = BTreeSet::new();
        while let Some(owner) = open.pop_front() {
            for next in self.awaited_by(owner).into_iter().filter(|&next| seen.insert(next)) {
                if next == first {
                    let backwards =
                        std::iter::successors(Some(owner), |owner| reached_from.get(owner).copied());
                    return Some(backwards.collect::<Vec<_>>().into_iter().rev().collect());
                }
                reached_from.insert(next, owner);
                open.push_back(next);
            }
        }
        None
    }

    fn describe_wait(&self, owner: u64, other: u64) -> String {
        let Owner { name, waits, .. } = &self.owners[&owner];
        let wanted = waits.as_ref().map_or(String::new(), |(_, wanted)| wanted.describe());
        format!("{name} waits for {wanted}, behind {}", self.owners[&other].name)
    }

    /// Joins a queue. Returns what to wait for, unless the lock is granted at once.
    fn ask(
        &mut self,
        owner: u64,
        step: (Resource, Modes),
        wanted: &LockRequest,
    ) -> Result<Option<oneshot::Receiver<()>>, Error> {
        assert!(self.owner(owner).waits.is_none(), "an owner waits for one lock at a time");
        let (resource, mode) = step;
        let (granted, grant) = oneshot::channel();
        if self.queues.len() >= MAX_LOCKS && !self.queues.contains_key(&resource) {
            return Err(Kind::Busy.because(format!("the master holds {MAX_LOCKS} locks already")));
        }
        let queue = self.queues.entry(resource.clone()).or_default();
        match queue.holders.contains_key(&owner) {
            true => queue.waiters.push_front(Waiter { owner, mode, granted }),
            false => queue.waiters.push_back(Waiter { owner, mode, granted }),
        }
        self.owner(owner).waits = Some((resource.clone(), wanted.clone()));
        self.owner(owner).asked_at = Instant::now();
        self.serve(&resource);
        Ok(self.owner(owner).waits.is_some().then_some(grant))
    }

    fn refuse_deadlock(&mut self, owner: u64) -> Result<(), Error> {
        let Some(cycle) = self.cycle(owner) else { return Ok(()) };
        let waits = cycle.iter().zip(cycle.iter().cycle().skip(1));
        let waits: Vec<_> = waits.map(|(&owner, &other)| self.describe_wait(owner, other)).collect();
        tracing::debug!(
            mark = Mark::Deadlock.name(),
            "lock: a deadlock of {} transactions is broken",
            cycle.len()
        );
        self.stop_waiting(owner);
        Err(Kind::Deadlock.because(format!("deadlock: {}", waits.join("; "))))
    }

    /// Gives up a wait, unless it has just ended.
    fn give_up(&mut self, owner: u64, how: &str) -> Result<(), Error> {
        let Some(&other) = self.awaited_by(owner).first() else { return Ok(()) };
        let detail = format!("{how}: {}", self.describe_wait(owner, other));
        self.stop_waiting(owner);
        Err(Kind::Locked.because(detail))
    }
}

#[derive(Default)]
pub(crate) struct LockTable(Mutex<Table>);

/// A transaction that waits for a lock.
pub(crate) struct Wait {
    pub waiter: String,
    pub wanted: String,
    pub behind: Vec<String>,
    pub since: Instant,
}

/// Releases its locks when it is dropped.
pub(crate) struct OwnerGuard<'a> {
    locks: &'a LockTable,
    pub id: u64,
}

impl LockTable {
    /// `id` is random. If it is taken, the owner gets the next one that is free.
    pub fn add_owner(&self, id: u64, name: &str, term: Term) -> OwnerGuard<'_> {
        let mut table = self.0.lock();
        let id = (id.max(1)..).find(|id| !table.owners.contains_key(id)).expect("few ids are taken");
        let name =
            if name.is_empty() { format!("transaction {id:016x}") } else { format!("transaction {name:?}") };
        table
            .owners
            .insert(id, Owner { name, term, held: Vec::new(), waits: None, asked_at: Instant::now() });
        OwnerGuard { locks: self, id }
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().queues.is_empty()
    }

    /// How many transactions wait, and the `count` that have waited longest.
    pub fn waits(&self, count: usize) -> (usize, Vec<Wait>) {
        let table = self.0.lock();
        let waiting =
            table.owners.iter().filter_map(|(&id, owner)| Some((id, owner, &owner.waits.as_ref()?.1)));
        let mut waiting: Vec<_> = waiting.collect();
        waiting.sort_by_key(|(_, owner, _)| owner.asked_at);
        let describe = |&(id, owner, wanted): &(u64, &Owner, &LockRequest)| {
            let mut behind = table.awaited_by(id);
            behind.dedup();
            let behind = behind
                .iter()
                .take(MAX_NAMED_BLOCKERS)
                .map(|other| table.owners[other].name.clone())
                .collect();
            Wait { waiter: owner.name.clone(), wanted: wanted.describe(), behind, since: owner.asked_at }
        };
        (waiting.len(), waiting.iter().take(count).map(describe).collect())
    }

    pub fn has_owner(&self, owner: u64, term: Term) -> bool {
        self.0.lock().owners.get(&owner).is_some_and(|owner| owner.term == term)
    }

    /// The name of some owner but `except` whose lock covers one of `keys`.
    pub fn holder_of(&self, database: DatabaseId, keys: &Span, except: u64) -> Option<String> {
        let table = self.0.lock();
        let (whole, after) = ((database, None), (DatabaseId(database.0 + 1), None));
        let first_from = |key| (database, Some(Span { start: key, end: Some(Bytes::new()) }));
        let end = keys.end.clone().map_or(after, first_from);
        let rows = table.queues.range((Bound::Excluded(&whole), Bound::Excluded(&end))).rev();
        let rows =
            rows.take_while(|((_, row), _)| row.as_ref().is_some_and(|row| row.ends_after(&keys.start)));
        let mut queues = table.queues.get(&whole).into_iter().chain(rows.map(|(_, queue)| queue));
        let holder = queues.find_map(|queue| queue.blockers(except, SHARED | UPDATE | EXCLUSIVE).next())?;
        Some(table.owners[&holder].name.clone())
    }
}

impl OwnerGuard<'_> {
    /// Waits until `deadline`, or without one not at all.
    pub async fn acquire(&self, wanted: &LockRequest, deadline: Option<Instant>) -> Result<(), Error> {
        for step in wanted.steps() {
            let (deadline, grant) = {
                let mut table = self.locks.0.lock();
                let Some(grant) = table.ask(self.id, step, wanted)? else { continue };
                let Some(deadline) = deadline else { return table.give_up(self.id, "the lock is not free") };
                table.refuse_deadlock(self.id)?;
                (deadline, grant)
            };
            tracing::debug!(mark = Mark::LockWait.name(), "lock: a transaction waits");
            _ = tokio::time::timeout_at(deadline, grant).await;
            self.locks.0.lock().give_up(self.id, "the lock time-out has passed")?;
        }
        Ok(())
    }
}

impl Drop for OwnerGuard<'_> {
    fn drop(&mut self) {
        let mut table = self.locks.0.lock();
        table.stop_waiting(self.id);
        for resource in std::mem::take(&mut table.owner(self.id).held) {
            table.queues.entry(resource.clone()).or_default().holders.remove(&self.id);
            table.serve(&resource);
        }
        table.owners.remove(&self.id);
    }
}

#[cfg(test)]
mod tests;
