//! Users, roles and permissions.

use crate::call::CallKind;
use crate::client::Client;
use crate::error::Error;
use crate::native::keys::Keys;
use crate::protocol::v1::access_change::{Account, Grant, Holding, Kind as Change};
use crate::protocol::v1::access_client::AccessClient;
use crate::protocol::v1::{AccessChange, AccessRules, Empty, Permission};

/// What a permission allows.
///
/// ```no_run
/// # use matchpoint_client::{Allow, Client, Error, Keys};
/// # async fn example(client: Client) -> Result<(), Error> {
/// client.add_role("auditor").await?;
/// client.grant_permission("auditor", Allow::Read, "users", Keys::prefix("ada/")).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allow {
    /// Gets, scans, watches and the conditions of writes.
    Read,
    /// Puts, deletes and locks.
    Write,
    /// Both.
    ReadWrite,
}

/// While authentication is enabled, every change needs a user with the role `root`.
impl Client {
    /// Every user and role for a user with the role `root`, and else the caller's own.
    pub async fn access_rules(&self) -> Result<AccessRules, Error> {
        let send = |link, request| async move {
            AccessClient::new(link).max_decoding_message_size(usize::MAX).describe(request).await
        };
        self.call_upgraded(CallKind::Idempotent, Empty {}, send).await
    }

    async fn change_access(&self, change: Change) -> Result<(), Error> {
        let send = |link, request| async move { AccessClient::new(link).change(request).await };
        self.call_upgraded(CallKind::Write, AccessChange { kind: Some(change) }, send).await.map(drop)
    }

    /// Has every caller log in from now on. It needs a user `root` with the role `root`.
    pub async fn enable_authentication(&self) -> Result<(), Error> {
        self.change_access(Change::Enable(Empty {})).await
    }

    /// Lets anyone do anything. Users and roles stay, and all tokens end.
    pub async fn disable_authentication(&self) -> Result<(), Error> {
        self.change_access(Change::Disable(Empty {})).await
    }

    /// A user without a password logs in by certificate.
    pub async fn add_user(&self, name: &str, password: Option<&str>) -> Result<(), Error> {
        self.change_access(Change::AddUser(Account { name: name.into(), password: password.map(Into::into) }))
            .await
    }

    /// Replaces or removes a user's password, and ends that user's tokens.
    pub async fn set_password(&self, name: &str, password: Option<&str>) -> Result<(), Error> {
        self.change_access(Change::SetPassword(Account {
            name: name.into(),
            password: password.map(Into::into),
        }))
        .await
    }

    /// Also ends the user's tokens and watches.
    pub async fn delete_user(&self, name: &str) -> Result<(), Error> {
        self.change_access(Change::DeleteUser(name.into())).await
    }

    /// Gives a user a role. The role `root` allows everything, and need not be added first.
    pub async fn grant_role(&self, user: &str, role: &str) -> Result<(), Error> {
        self.change_access(Change::GrantRole(Holding { user: user.into(), role: role.into() })).await
    }

    /// Takes a role from a user.
    pub async fn revoke_role(&self, user: &str, role: &str) -> Result<(), Error> {
        self.change_access(Change::RevokeRole(Holding { user: user.into(), role: role.into() })).await
    }

    /// Makes a role with no permissions.
    pub async fn add_role(&self, name: &str) -> Result<(), Error> {
        self.change_access(Change::AddRole(name.into())).await
    }

    /// Also takes it from its users.
    pub async fn delete_role(&self, name: &str) -> Result<(), Error> {
        self.change_access(Change::DeleteRole(name.into())).await
    }

    /// Replaces any permission that the role has on just these keys. The database need not exist.
    pub async fn grant_permission(
        &self,
        role: &str,
        allow: Allow,
        database: &str,
        keys: impl Into<Keys>,
    ) -> Result<(), Error> {
        let permission = Permission {
            keys: Some(keys.into().of(database)),
            read: allow != Allow::Write,
            write: allow != Allow::Read,
        };
        self.change_access(Change::Grant(Grant { role: role.into(), permission: Some(permission) })).await
    }

    /// Takes away the permission that the role has on just these keys, and ends the watches that needed it.
    pub async fn revoke_permission(
        &self,
        role: &str,
        database: &str,
        keys: impl Into<Keys>,
    ) -> Result<(), Error> {
        let permission = Permission { keys: Some(keys.into().of(database)), ..Default::default() };
        self.change_access(Change::Revoke(Grant { role: role.into(), permission: Some(permission) })).await
    }
}
