//! `user`: lists, adds and deletes users, and gives them passwords and roles.

use matchpoint_client::v1::User;
use serde_json::json;

use super::output::{confirm, print};
use crate::arguments::{Account, Connection, Holding, UserCommand, UserOrRole};
use crate::text::table;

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

pub async fn run(command: UserCommand) -> anyhow::Result<()> {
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
