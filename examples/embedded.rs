//! Runs a member inside this program, and counts its starts.
//!
//! `cargo run --example embedded [DIR]` runs it alone, with no socket at all. For a member of a group, use
//! `Config::member_of(name, peers)` in place of `Config::alone()`.

use matchpoint_node::{Config, Embedded, Role};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let directory = std::env::args_os().nth(1).map_or(scratch.path().into(), std::path::PathBuf::from);
    let member = Embedded::start(&directory, Config::alone()).await?;

    let mut roles = member.roles();
    while let Some(role) = roles.next().await {
        println!("the member's role is {role:?}");
        if matches!(role, Role::Master { .. }) {
            break;
        }
    }

    // It is the same client that reaches a group over the network.
    let client = member.client();
    let starts = &client.open_database("starts").await?;
    let count = client.transact(|txn| async move {
        let count = txn.count(starts, ..).await? + 1;
        txn.put(starts, count.to_be_bytes(), std::process::id().to_string()).await?;
        Ok(count)
    });
    println!("this is start number {} in {}", count.await?, directory.display());
    Ok(member.stop().await?)
}
