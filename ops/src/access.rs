//! `auth`, `user` and `role`: who may do what.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::ensure;
use matchpoint_client::v1::{AccessRole, Permission, User};
use matchpoint_client::{Allow, Keys};
use serde_json::{Map, Value, json};

use crate::arguments::{
    Account, Allowed, AuthCommand, Connection, Holding, RoleCommand, Selection, UserCommand, UserOrRole,
};
use crate::text::{escape, escape_controls, insert_bytes, table};

fn print(connection: &Connection, text: String, json: Value) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", if connection.json { json.to_string() } else { text })?)
}

fn confirm(connection: &Connection, outcome: String) -> anyhow::Result<()> {
    print(connection, escape_controls(&outcome), json!({ "done": outcome }))
}

pub async fn auth(command: AuthCommand) -> anyhow::Result<()> {
    let (is_enabled, connection) = match command {
        AuthCommand::Enable(connection) => {
            (connection.client()?.enable_authentication().await.map(|()| true)?, connection)
        }
        AuthCommand::Disable(connection) => {
            (connection.client()?.disable_authentication().await.map(|()| false)?, connection)
        }
        AuthCommand::Status(connection) => {
            (connection.client()?.access_rules().await?.is_enabled, connection)
        }
    };
    let text = if is_enabled {
        "authentication is enabled"
    } else {
        "authentication is disabled: anyone who can connect may do anything"
    };
    print(&connection, text.into(), json!({ "enabled": is_enabled }))
}

async fn list_users(connection: Connection) -> anyhow::Result<()> {
    let users = connection.client()?.access_rules().await?.users;
    let row = |User { name, has_password, roles }: &User| {
        let roles = if roles.is_empty() { "-".into() } else { roles.join(", ") };
        [name.clone(), if *has_password { "yes" } else { "no" }.into(), roles]
    };
    let object =
        |user: &User| json!({ "name": user.name, "has_password": user.has_password, "roles": user.roles });
    print(
        &connection,
        table(&["USER", "PASSWORD", "ROLES"], users.iter().map(row)),
        users.iter().map(object).collect(),
    )
}

pub async fn user(command: UserCommand) -> anyhow::Result<()> {
    match command {
        UserCommand::List(connection) => list_users(connection).await,
        UserCommand::Add(ref account @ Account { user: UserOrRole { ref name, ref connection }, .. }) => {
            connection.client()?.add_user(name, account.new_password()?.as_deref()).await?;
            confirm(connection, format!("user {name} is added"))
        }
        UserCommand::Passwd(ref account @ Account { user: UserOrRole { ref name, ref connection }, .. }) => {
            connection.client()?.set_password(name, account.new_password()?.as_deref()).await?;
            confirm(
                connection,
                format!("user {name} has {} password", if account.no_password { "no" } else { "a new" }),
            )
        }
        UserCommand::Delete(UserOrRole { name, connection }) => {
            connection.client()?.delete_user(&name).await?;
            confirm(&connection, format!("user {name} is deleted"))
        }
        UserCommand::Grant(Holding { user, role, connection }) => {
            connection.client()?.grant_role(&user, &role).await?;
            confirm(&connection, format!("user {user} has the role {role}"))
        }
        UserCommand::Revoke(Holding { user, role, connection }) => {
            connection.client()?.revoke_role(&user, &role).await?;
            confirm(&connection, format!("user {user} no longer has the role {role}"))
        }
    }
}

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

/// In the terms that `role revoke` takes.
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

pub async fn role(command: RoleCommand) -> anyhow::Result<()> {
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
