//! `role`: lists, adds and deletes roles, and gives them permissions.

use std::os::unix::ffi::OsStrExt;

use anyhow::ensure;
use matchpoint_client::v1::{AccessRole, Permission};
use matchpoint_client::{Allow, Keys};
use serde_json::{Map, json};

use super::output::{confirm, print};
use crate::arguments::{Allowed, Connection, RoleCommand, Selection, UserOrRole};
use crate::text::{escape, insert_bytes, table};

impl Selection {
    fn keys(&self) -> anyhow::Result<Keys> {
        let key = self.key.as_bytes();
        ensure!(
            !key.is_empty() || self.prefix || self.from_key || self.end.is_some(),
            "the key is empty; add --prefix for the whole database"
        );
        Ok(match &self.end {
            Some(end) => (key..end.as_bytes()).into(),
            None if self.prefix => Keys::prefix(key),
            None if self.from_key => (key..).into(),
            None => Keys::one(key),
        })
    }
}

/// Describes a range in the terms that `role revoke` takes.
fn describe_keys(keys: &matchpoint_client::v1::Range) -> String {
    let (start, is) = (escape(&keys.start), |other: Keys| other.of(&keys.database) == *keys);
    match &keys.end {
        None if start.is_empty() => "all keys".into(),
        _ if is(Keys::prefix(&keys.start)) => format!("prefix \"{start}\""),
        _ if is(Keys::one(&keys.start)) => format!("key \"{start}\""),
        Some(end) => format!("from \"{start}\" up to \"{}\"", escape(end)),
        None => format!("from \"{start}\" on"),
    }
}

fn allowed(permission: &Permission) -> &'static str {
    match (permission.read, permission.write) {
        (true, true) => "readwrite",
        (true, false) => "read",
        (false, _) => "write",
    }
}

async fn list_roles(connection: Connection) -> anyhow::Result<()> {
    let roles = connection.client()?.access_rules().await?.roles;
    let rows = |AccessRole { name, permissions }: &AccessRole| {
        let row = |permission: &Permission| {
            let keys = permission.keys.clone().unwrap_or_default();
            [name.clone(), allowed(permission).into(), keys.database.clone(), describe_keys(&keys)]
        };
        let none = permissions.is_empty().then(|| [name, "-", "-", "-"].map(String::from));
        permissions.iter().map(row).chain(none).collect::<Vec<_>>()
    };
    let permission = |permission: &Permission| {
        let (keys, mut object) = (permission.keys.clone().unwrap_or_default(), Map::new());
        object.extend([
            ("allows".into(), allowed(permission).into()),
            ("database".into(), keys.database.into()),
        ]);
        insert_bytes(&mut object, "start", &keys.start);
        keys.end.inspect(|end| insert_bytes(&mut object, "end", end));
        object
    };
    let object = |role: &AccessRole| json!({ "name": role.name, "permissions": role.permissions.iter().map(permission).collect::<Vec<_>>() });
    print(
        &connection,
        table(&["ROLE", "ALLOWS", "DATABASE", "KEYS"], roles.iter().flat_map(rows)),
        roles.iter().map(object).collect(),
    )
}

pub async fn run(command: RoleCommand) -> anyhow::Result<()> {
    let place = |keys: &Selection| {
        keys.keys().map(|chosen| format!("{} of database {}", describe_keys(&chosen.of("")), keys.db.name))
    };
    match command {
        RoleCommand::List(connection) => list_roles(connection).await,
        RoleCommand::Add(UserOrRole { name, connection }) => {
            connection.client()?.add_role(&name).await?;
            confirm(&connection, format!("role {name} is added"))
        }
        RoleCommand::Delete(UserOrRole { name, connection }) => {
            connection.client()?.delete_role(&name).await?;
            confirm(&connection, format!("role {name} is deleted"))
        }
        RoleCommand::Grant { role, allowed, keys } => {
            let (allow, verb) = match allowed {
                Allowed::Read => (Allow::Read, "read"),
                Allowed::Write => (Allow::Write, "write"),
                Allowed::Readwrite => (Allow::ReadWrite, "read and write"),
            };
            keys.connection.client()?.grant_permission(&role, allow, &keys.db.name, keys.keys()?).await?;
            confirm(&keys.connection, format!("role {role} may {verb}: {}", place(&keys)?))
        }
        RoleCommand::Revoke { role, keys } => {
            keys.connection.client()?.revoke_permission(&role, &keys.db.name, keys.keys()?).await?;
            confirm(&keys.connection, format!("role {role} has lost its permission: {}", place(&keys)?))
        }
    }
}
