//! The transactions that are open on this node, for the console.

use std::collections::BTreeMap;

use matchpoint_client::v1::{Begin, Isolation};
use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone)]
pub(crate) struct Open {
    pub name: String,
    pub user: Option<String>,
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub began_at: Instant,
    pub steps: u64,
    pub bytes: usize,
}

/// With the last number that was given out.
#[derive(Default)]
pub(crate) struct Roster(Mutex<(u64, BTreeMap<u64, Open>)>);

/// Leaves the roster when it is dropped.
pub(crate) struct Listing<'a>(&'a Roster, u64);

impl Open {
    pub(crate) fn new(begin: &Begin, user: Option<&str>) -> Self {
        let (name, user, isolation) = (begin.name.clone(), user.map(String::from), begin.isolation());
        Self {
            name,
            user,
            isolation,
            is_read_only: begin.read_only,
            began_at: Instant::now(),
            steps: 0,
            bytes: 0,
        }
    }
}

impl Roster {
    pub(crate) fn list(&self, open: Open) -> Listing<'_> {
        let (last, all) = &mut *self.0.lock();
        *last += 1;
        all.insert(*last, open);
        Listing(self, *last)
    }

    pub fn len(&self) -> usize {
        self.0.lock().1.len()
    }

    pub fn oldest(&self, count: usize) -> Vec<Open> {
        self.0.lock().1.values().take(count).cloned().collect()
    }
}

impl Listing<'_> {
    pub fn note_step(&self, bytes: usize) {
        self.0.0.lock().1.entry(self.1).and_modify(|open| (open.steps, open.bytes) = (open.steps + 1, bytes));
    }
}

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        self.0.0.lock().1.remove(&self.1);
    }
}
