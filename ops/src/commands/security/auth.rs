//! `auth`: enables or disables authentication, or says whether it is enabled.

use serde_json::json;

use super::output::print;
use crate::arguments::AuthCommand;

pub async fn run(command: AuthCommand) -> anyhow::Result<()> {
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
