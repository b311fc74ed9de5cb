//! The stored users and roles, and the form in which they are consulted.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use matchpoint_client::limits::TOKEN_LIFE;
use matchpoint_client::v1::{self, Permission, Range};
use matchpoint_engine::{DatabaseId, Fault, Span, View};
use ring::hmac;

use super::{Caller, Rights, Token};
use crate::error::{Error, Kind};
use crate::eval::decode;
use crate::eval::spans::Spans;
use crate::proto::{Policy, Role, User};

/// The role that allows everything, and the user who must have it.
pub(crate) const ROOT: &str = "root";
pub(super) const POLICY_KEY: Bytes = Bytes::from_static(b"policy");

impl User {
    pub fn is_root(&self) -> bool {
        self.roles.iter().any(|role| role == ROOT)
    }
}

/// The policy as of one revision.
pub(crate) struct Rules {
    /// The revision of the policy's last change, or 0.
    pub revision: u64,
    pub(super) policy: Policy,
    key: Option<hmac::Key>,
    /// For each role, the keys that it may read and the keys that it may write.
    pub(super) key_sets: BTreeMap<String, [Spans<String>; 2]>,
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the access rules of revision {}", self.revision)
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub(super) fn bad_token() -> Error {
    Kind::BadToken.because("the token is not valid, or has ended; log in again")
}

impl Rules {
    pub(super) fn new(policy: Policy, revision: u64) -> Self {
        let keys_of = |role: &Role, allows: fn(&Permission) -> bool| {
            let ranges = role
                .permissions
                .iter()
                .filter(|permission| allows(permission))
                .flat_map(|one| one.keys.clone());
            ranges.map(|Range { database, start, end }| (database, Span { start, end })).collect()
        };
        let of_role = |(name, role): (&String, _)| {
            (name.clone(), [keys_of(role, |one| one.read), keys_of(role, |one| one.write)])
        };
        Self {
            revision,
            key: policy.key.as_ref().map(|key| hmac::Key::new(hmac::HMAC_SHA256, key)),
            key_sets: policy.roles.iter().map(of_role).collect(),
            policy,
        }
    }

    /// Waits for the disk.
    pub fn load(view: &View) -> Result<Self, Fault> {
        Ok(match view.get(DatabaseId::ACCESS, &POLICY_KEY, u64::MAX)? {
            Some(version) => Self::new(decode(view.value(&version)?)?, version.meta.revision),
            None => Self::new(Policy::default(), 0),
        })
    }

    pub fn is_enabled(&self) -> bool {
        self.key.is_some()
    }

    pub fn has_user(&self, name: &str) -> bool {
        self.policy.users.contains_key(name)
    }

    pub fn password_hash(&self, name: &str) -> Option<&str> {
        self.policy.users.get(name).map(|user| user.password_hash.as_str()).filter(|hash| !hash.is_empty())
    }

    /// For a user whose password has been verified by these rules.
    pub fn issue_token(&self, name: &str, now: SystemTime, issued_ms: Option<u64>) -> Option<String> {
        let account = (name, self.password_hash(name)?);
        Some(Token::issue(self.key.as_ref()?, account, self.revision, seconds(now + TOKEN_LIFE), issued_ms))
    }

    /// Whether the caller's token was issued under rules that this node has yet to apply.
    pub fn are_older_than(&self, caller: &Caller) -> bool {
        caller.claims().is_some_and(|token| token.revision > self.revision)
    }

    /// As [`rights`](Self::rights), and also refuses an expired token. Expiry is checked only at the start of a
    /// call, so a watch outlasts its token.
    pub fn rights_at(self: &Arc<Self>, caller: &Caller, now: SystemTime) -> Result<Rights, Error> {
        let has_expired =
            self.is_enabled() && caller.claims().is_some_and(|token| token.expires_s <= seconds(now));
        if has_expired { Err(bad_token()) } else { self.rights(caller) }
    }

    pub fn rights(self: &Arc<Self>, caller: &Caller) -> Result<Rights, Error> {
        let Some(key) = self.key.as_ref().filter(|_| !caller.is_own) else { return Ok(Rights::ALL) };
        let name = match (&caller.token, caller.name()) {
            (Some(_), _) => {
                let is_genuine = |token: &Token| {
                    self.password_hash(token.user).is_some_and(|hash| token.is_genuine(key, hash))
                };
                caller.claims().filter(is_genuine).ok_or_else(bad_token)?.user
            }
            (None, Some(name)) if self.has_user(name) => name,
            (None, Some(name)) => {
                return Err(Kind::NoUser
                    .because(format!("the certificate names {name:?}, who is no user; log in by password")));
            }
            (None, None) => {
                return Err(Kind::NoUser
                    .because("the group needs a log-in; give a user (--user) or a client certificate"));
            }
        };
        Ok(if self.policy.users[name].is_root() { Rights::ALL } else { Rights::of(self.clone(), name) })
    }

    /// The users and roles that `rights` may see: all for root, and otherwise the caller and its own roles.
    pub fn describe(&self, rights: &Rights) -> v1::AccessRules {
        let own = rights.user();
        let users = self.policy.users.iter().filter(|(name, _)| own.is_none_or(|own| own == *name));
        let users: Vec<_> = users
            .map(|(name, user)| v1::User {
                name: name.clone(),
                has_password: !user.password_hash.is_empty(),
                roles: user.roles.clone(),
            })
            .collect();
        let is_shown = |name: &String| own.is_none() || users.iter().any(|user| user.roles.contains(name));
        let roles = self.policy.roles.iter().filter(|(name, _)| is_shown(name));
        let roles = roles
            .map(|(name, role)| v1::AccessRole { name: name.clone(), permissions: role.permissions.clone() })
            .collect();
        v1::AccessRules { is_enabled: self.is_enabled(), users, roles, revision: self.revision }
    }
}
