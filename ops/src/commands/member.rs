//! `member`: lists, adds, removes, promotes and moves the group's members.

use std::io::{self, Write};

use matchpoint_client::v1::{Member, MemberRole, Members};
use serde_json::{Value, json};

use crate::arguments::{MemberAddress, MemberCommand, Role, Subject};
use crate::text::{escape_controls, table};

fn role(member: &Member) -> &'static str {
    match member.role() {
        MemberRole::Unspecified => "unknown",
        MemberRole::Voter => "voter",
        MemberRole::Joining => "joining",
        MemberRole::ReadReplica => "read-replica",
    }
}

fn to_json(Members { members, protocol }: &Members) -> Value {
    let describe = |member: &Member| {
        json!({
            "name": member.name,
            "id": format!("{:016x}", member.id),
            "role": role(member),
            "master": member.is_master,
            "started": !member.is_expected,
            "answers": member.answers,
            "peer_address": member.peer_address,
            "client_address": member.client_address,
            "protocol": member.protocol,
        })
    };
    json!({ "members": members.iter().map(describe).collect::<Value>(), "protocol": protocol })
}

fn to_table(Members { members, protocol }: &Members) -> String {
    let row = |member: &Member| {
        let remark = match (member.is_master, member.is_expected) {
            (true, _) => " (master)",
            (_, true) => " (not started)",
            _ if member.answers == Some(false) => " (no answer)",
            _ => "",
        };
        let spoken = match member.protocol {
            Some(spoken) if spoken != *protocol => format!("{protocol} (speaks {spoken})"),
            _ => protocol.to_string(),
        };
        let client_address = member.client_address.clone().unwrap_or("-".into());
        [
            member.name.clone(),
            format!("{:016x}", member.id),
            format!("{}{remark}", role(member)),
            member.peer_address.clone(),
            client_address,
            spoken,
        ]
    };
    table(&["NAME", "ID", "ROLE", "PEER ADDRESS", "CLIENT ADDRESS", "PROTOCOL"], members.iter().map(row))
}

/// What to do next, if `name` has yet to start.
fn describe_addition(Members { members, .. }: &Members, name: &str, address: &str) -> String {
    if members.iter().any(|member| member.name == name && !member.is_expected) {
        return format!("{name} is a member");
    }
    let voters = members.iter().filter(|member| member.role() == MemberRole::Voter);
    let join = voters.map(|member| member.peer_address.as_str()).collect::<Vec<_>>().join(",");
    format!(
        "{name} is added; start it with an empty directory and --name {name} --peer-advertise {address} --join {join}"
    )
}

pub async fn run(command: MemberCommand) -> anyhow::Result<()> {
    let (members, connection, outcome) = match command {
        MemberCommand::List(connection) => (connection.client()?.members().await?, connection, None),
        MemberCommand::Add {
            place: MemberAddress { member: Subject { name, connection }, address },
            role,
        } => {
            let members = connection.client()?.add_member(&name, &address, role == Role::ReadReplica).await?;
            let outcome = describe_addition(&members, &name, &address);
            (members, connection, Some(outcome))
        }
        MemberCommand::Remove(Subject { name, connection }) => {
            (connection.client()?.remove_member(&name).await?, connection, Some(format!("{name} is removed")))
        }
        MemberCommand::Promote(Subject { name, connection }) => {
            (connection.client()?.promote_member(&name).await?, connection, Some(format!("{name} votes")))
        }
        MemberCommand::Update(MemberAddress { member: Subject { name, connection }, address }) => {
            let members = connection.client()?.update_member(&name, &address).await?;
            (
                members,
                connection,
                Some(format!(
                    "the members now look for {name} at {address}; restart it there, unless it is there already"
                )),
            )
        }
    };
    let text = match outcome {
        _ if connection.json => to_json(&members).to_string(),
        Some(outcome) => escape_controls(&outcome),
        None => to_table(&members),
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
