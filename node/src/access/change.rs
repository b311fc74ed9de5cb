//! Changing users and roles. The refusals and their order are etcd's.

use std::fmt;

use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::limits::{MAX_ACCESS_BYTES, MAX_PASSWORD_BYTES, MAX_ROLES};
use matchpoint_client::v1::access_change::{Account, Grant, Holding, Kind as Change};
use matchpoint_client::v1::{Permission, Range};
use matchpoint_engine::DatabaseId;
use prost::Message;

use super::policy::POLICY_KEY;
use super::{ROOT, Rules};
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation};
use crate::native::{Database, check_name, check_range, quote};
use crate::proto::{Amendment, Policy, Role, User};

impl fmt::Debug for Amendment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.change.fmt(f)
    }
}

/// Refuses what is malformed, and gives keys the one form in which they are stored.
pub(crate) fn check_change(change: &mut Change) -> Result<(), Error> {
    let (user, role) = (|name| check_name("a user's name", name), |name| check_name("a role's name", name));
    let is_grant = matches!(change, Change::Grant(_));
    match change {
        Change::Enable(_) | Change::Disable(_) => Ok(()),
        Change::AddUser(Account { name, password }) | Change::SetPassword(Account { name, password }) => {
            if password.as_ref().is_some_and(|password| !(1..=MAX_PASSWORD_BYTES).contains(&password.len())) {
                return Err(
                    Kind::Invalid.because(format!("a password must have 1 to {MAX_PASSWORD_BYTES} bytes"))
                );
            }
            user(name)
        }
        Change::DeleteUser(name) => user(name),
        Change::AddRole(name) | Change::DeleteRole(name) => role(name),
        Change::GrantRole(holding) | Change::RevokeRole(holding) => {
            user(&holding.user).and(role(&holding.role))
        }
        Change::Grant(Grant { role: name, permission })
        | Change::Revoke(Grant { role: name, permission }) => {
            let Some(Permission { keys: Some(keys), read, write }) = permission else {
                return Err(Error::unknown("the permission"));
            };
            role(name).and(check_range(keys))?;
            let span = Database::DEFAULT.span_of_range(keys);
            if is_grant && (span.is_empty() || span.end.as_deref() == Some(&[0]) || !(*read || *write)) {
                return Err(Kind::Invalid.because("the permission covers no key, or allows nothing"));
            }
            // No key is empty, so both starts mean the same.
            if span.start[..] == [0] && !span.is_one_key() {
                keys.start.clear();
            }
            if Database::is_default(&keys.database) {
                keys.database = DEFAULT_DATABASE.into();
            }
            Ok(())
        }
    }
}

pub(crate) fn take_password(change: &mut Change) -> Option<String> {
    match change {
        Change::AddUser(account) | Change::SetPassword(account) => account.password.take(),
        _ => None,
    }
}

/// Describes a change for the journal. It never includes a password.
pub(crate) fn outline(change: &Change) -> String {
    let keys = |grant: &Grant| {
        let Range { database, start, end } =
            grant.permission.clone().and_then(|permission| permission.keys).unwrap_or_default();
        format!(
            "the keys from {} to {} of database {database:?}",
            quote(&start),
            end.map_or("the last".into(), |end| quote(&end))
        )
    };
    match change {
        Change::Enable(_) => "enables authentication".into(),
        Change::Disable(_) => "disables authentication".into(),
        Change::AddUser(account) => format!("adds user {:?}", account.name),
        Change::SetPassword(account) => format!("changes the password of user {:?}", account.name),
        Change::DeleteUser(name) => format!("deletes user {name:?}"),
        Change::GrantRole(Holding { user, role }) => format!("gives role {role:?} to user {user:?}"),
        Change::RevokeRole(Holding { user, role }) => format!("takes role {role:?} from user {user:?}"),
        Change::AddRole(name) => format!("adds role {name:?}"),
        Change::DeleteRole(name) => format!("deletes role {name:?}"),
        Change::Grant(grant) => {
            let allowed =
                match grant.permission.as_ref().map(|permission| (permission.read, permission.write)) {
                    Some((true, true)) => "read and write",
                    Some((true, false)) => "read",
                    _ => "write",
                };
            format!("lets role {:?} {allowed} {}", grant.role, keys(grant))
        }
        Change::Revoke(grant) => format!("revokes from role {:?} {}", grant.role, keys(grant)),
    }
}

fn require(holds: bool, kind: Kind, detail: impl FnOnce() -> String) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(kind.because(detail())) }
}

impl Role {
    /// Where its permission on just those keys is, or would be.
    fn index_of(&self, permission: &Permission) -> Result<usize, usize> {
        let order = |one: &Permission| {
            one.keys.as_ref().map(|keys| (keys.database.clone(), Database::DEFAULT.span_of_range(keys)))
        };
        self.permissions.binary_search_by_key(&order(permission), order)
    }
}

impl Policy {
    fn user(&mut self, name: &str) -> Result<&mut User, Error> {
        self.users
            .get_mut(name)
            .ok_or_else(|| Kind::UserNotFound.because(format!("there is no user {name:?}")))
    }

    fn role(&mut self, name: &str) -> Result<&mut Role, Error> {
        self.roles
            .get_mut(name)
            .ok_or_else(|| Kind::RoleNotFound.because(format!("there is no role {name:?}")))
    }

    fn protect_root(&self, touches_root: bool) -> Result<(), Error> {
        require(!touches_root || self.key.is_none(), Kind::RootNeeded, || {
            "user root and its role root must stay while authentication is enabled".into()
        })
    }

    /// Applies a change. After an error the policy may be half changed, so call this on a copy.
    pub(super) fn amend(&mut self, Amendment { change, secret }: &Amendment) -> Result<(), Error> {
        let (password_hash, old_bytes) = (String::from_utf8_lossy(secret).into_owned(), self.encoded_len());
        match change.kind.as_ref().ok_or_else(|| Error::unknown("the change"))? {
            Change::Enable(_) => {
                let root = self
                    .users
                    .get(ROOT)
                    .ok_or_else(|| Kind::NoRootUser.because("add the user root first"))?;
                require(root.is_root(), Kind::NoRootRole, || {
                    "give the user root the role root first".into()
                })?;
                self.key.get_or_insert_with(|| secret.clone());
            }
            Change::Disable(_) => self.key = None,
            Change::AddUser(Account { name, .. }) => {
                let is_new =
                    self.users.insert(name.clone(), User { password_hash, roles: Vec::new() }).is_none();
                require(is_new, Kind::UserExists, || format!("user {name:?} exists already"))?;
            }
            Change::SetPassword(Account { name, .. }) => self.user(name)?.password_hash = password_hash,
            Change::DeleteUser(name) => {
                self.protect_root(name == ROOT).and(self.user(name).map(drop))?;
                self.users.remove(name);
            }
            Change::GrantRole(Holding { user, role }) => {
                self.user(user).map(drop).and(if role == ROOT {
                    Ok(())
                } else {
                    self.role(role).map(drop)
                })?;
                let roles = &mut self.user(user)?.roles;
                _ = roles.binary_search(role).map_err(|index| roles.insert(index, role.clone()));
                require(roles.len() <= MAX_ROLES, Kind::Invalid, || {
                    format!("a user has at most {MAX_ROLES} roles")
                })?;
            }
            Change::RevokeRole(Holding { user, role }) => {
                self.protect_root(user == ROOT && role == ROOT)?;
                let roles = &mut self.user(user)?.roles;
                let was_held = roles.binary_search(role).map(|index| roles.remove(index)).is_ok();
                require(was_held, Kind::RoleNotGranted, || {
                    format!("user {user:?} does not have the role {role:?}")
                })?;
            }
            Change::AddRole(name) => {
                let is_new = self.roles.insert(name.clone(), Role::default()).is_none();
                require(is_new, Kind::RoleExists, || format!("role {name:?} exists already"))?;
            }
            Change::DeleteRole(name) => {
                self.protect_root(name == ROOT).and(self.role(name).map(drop))?;
                self.roles.remove(name);
                self.users.values_mut().for_each(|user| user.roles.retain(|role| role != name));
            }
            Change::Grant(Grant { role, permission }) => {
                let (role, permission) = (self.role(role)?, permission.clone().unwrap_or_default());
                match role.index_of(&permission) {
                    Ok(index) => role.permissions[index] = permission,
                    Err(index) => role.permissions.insert(index, permission),
                }
            }
            Change::Revoke(Grant { role: name, permission }) => {
                let role = self.role(name)?;
                let index = role.index_of(&permission.clone().unwrap_or_default());
                require(
                    index.map(|index| role.permissions.remove(index)).is_ok(),
                    Kind::PermissionNotGranted,
                    || format!("role {name:?} has no permission on just those keys"),
                )?;
            }
        }
        require(self.encoded_len() <= MAX_ACCESS_BYTES.max(old_bytes), Kind::Invalid, || {
            format!("users, roles and permissions would pass their limit of {MAX_ACCESS_BYTES} bytes")
        })
    }
}

/// Returns the new rules, unless the change leaves them as they are.
pub(crate) fn amend(
    evaluation: Evaluation,
    rules: &Rules,
    amendment: &Amendment,
) -> Result<Option<Rules>, Abort> {
    let mut policy = rules.policy.clone();
    policy.amend(amendment)?;
    store_policy(evaluation, rules, policy)
}

pub(super) fn store_policy(
    evaluation: Evaluation,
    rules: &Rules,
    policy: Policy,
) -> Result<Option<Rules>, Abort> {
    if policy == rules.policy {
        return Ok(None);
    }
    let store = |evaluation: &mut Evaluation| {
        evaluation.put_record(DatabaseId::ACCESS, &POLICY_KEY, policy.encode_to_vec().into(), 0)?;
        Ok(evaluation.revision())
    };
    let revision = evaluation.atomically(store, |_| true)?;
    Ok(Some(Rules::new(policy, revision)))
}
