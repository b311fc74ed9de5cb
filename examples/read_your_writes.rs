//! Writes through the master, and reads from a replica without asking the master anything.
//!
//! Start a group with `matchpoint up`, then run `cargo run --example read_your_writes [HOST:PORT...]`.

use matchpoint_client::v1::Role;
use matchpoint_client::{Client, Consistency, Durability, Token};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut endpoints: Vec<_> = std::env::args().skip(1).collect();
    if endpoints.is_empty() {
        endpoints = [2379, 2381, 2383].map(|port| format!("127.0.0.1:{port}")).into();
    }
    let client = Client::new(endpoints)?;
    let notes = client.open_database("example-notes").await?;
    let mut nodes = client.status().await.into_iter();
    let replica =
        nodes.find(|(_, status)| status.as_ref().is_ok_and(|status| status.role() == Role::Replica));
    let (replica, _) = replica.ok_or("none of the endpoints is a replica")?;

    // The master answers this before any replica has it.
    let written = notes.with_durability(Durability::LocalBuffer).put("today", "water the plants").await?;

    // A client remembers its writes, so the replica holds the read back until it has this one.
    let nearby = client.via([&replica])?.with_consistency(Consistency::OwnWrites);
    let own = nearby.database("example-notes").get("today").await?;
    println!("the same client reads {:?} on {replica}", own.unwrap_or_default());

    // Another program needs only the token, which travels as text: in a cookie, say.
    let token: Token = written.token.to_string().parse()?;
    let stranger = Client::new([&replica])?.with_consistency(Consistency::AtLeast(token));
    let told = stranger.database("example-notes").get("today").await?;
    println!("with the token {token}, another reads {:?}", told.unwrap_or_default());
    println!("the write is {:?}", stranger.token_status(token).await?);
    Ok(())
}
