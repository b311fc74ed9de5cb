//! What one caller may do with keys.

use std::sync::Arc;

use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_engine::Span;

use super::Rules;
use crate::error::{Error, Kind};
use crate::native::{Database, quote};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Mode {
    Read,
    Write,
}

/// A verified user with the rules that limit it, or `None` for a caller who may do anything.
#[derive(Clone, Debug)]
pub(crate) struct Rights(Option<(Arc<Rules>, String)>);

/// No key is empty.
const FIRST_KEY: &[u8] = &[0];

impl Rights {
    pub const ALL: Self = Self(None);

    pub(super) fn of(rules: Arc<Rules>, user: &str) -> Self {
        Self(Some((rules, user.into())))
    }

    /// Absent for a caller who may do anything.
    pub fn user(&self) -> Option<&str> {
        self.0.as_ref().map(|(_, user)| user.as_str())
    }

    pub fn require_root(&self) -> Result<(), Error> {
        self.user()
            .map_or(Ok(()), |user| Err(Kind::Denied.because(format!("user {user:?} lacks the role root"))))
    }

    /// The first permitted span that ends after `key`. Another role's span may continue where it ends.
    pub fn first_from(&self, mode: Mode, database: &str, key: &[u8]) -> Option<&Span> {
        static ALL: Span = Span::ALL;
        let Some((rules, user)) = &self.0 else { return Some(&ALL) };
        let database = if Database::is_default(database) { DEFAULT_DATABASE } else { database };
        let key_sets = rules.policy.users[user].roles.iter().filter_map(|role| rules.key_sets.get(role));
        key_sets.filter_map(|keys| keys[mode as usize].first_from(database, key)).min()
    }

    /// Whether some key of the database may be read or written.
    pub fn reaches(&self, database: &str) -> bool {
        [Mode::Read, Mode::Write].into_iter().any(|mode| self.first_from(mode, database, &[]).is_some())
    }

    pub fn allows(&self, mode: Mode, database: &str, keys: &Span) -> bool {
        let mut next = FIRST_KEY.max(&keys.start);
        // An empty span needs a permission too, since its answer would reveal whether the database exists.
        loop {
            match self.first_from(mode, database, next).filter(|span| span.start <= next) {
                None => return false,
                Some(Span { end: Some(end), .. }) if keys.ends_after(end) => next = end,
                Some(_) => return true,
            }
        }
    }

    /// Refuses unless all of `keys` are permitted. They are the user's keys and not the tree's, which differ in a
    /// database with duplicates. The closure is not called for a caller who may do anything.
    pub fn require(&self, mode: Mode, database: &str, keys: impl FnOnce() -> Span) -> Result<(), Error> {
        let Some(user) = self.user() else { return Ok(()) };
        let keys = keys();
        if self.allows(mode, database, &keys) {
            return Ok(());
        }
        let what = match &keys.end {
            _ if keys.is_one_key() => format!("key {}", quote(&keys.start)),
            None if keys.start <= FIRST_KEY => "all".into(),
            None => format!("all keys from {} on", quote(&keys.start)),
            Some(end) => format!("all keys from {} up to {}", quote(&keys.start), quote(end)),
        };
        let (verb, database) =
            (["read", "write"][mode as usize], if database.is_empty() { DEFAULT_DATABASE } else { database });
        Err(Kind::Denied.because(format!(
            "user {user:?} may not {verb} {what} of database {}",
            quote(database.as_bytes())
        )))
    }

    pub fn require_key(&self, mode: Mode, database: &str, key: &[u8]) -> Result<(), Error> {
        self.require(mode, database, || Span::of_key(key))
    }
}
