//! Eight tellers move money between five accounts, and the total never changes. Try killing the master.
//!
//! Start a group with `matchpoint up`, then run `cargo run --example bank [HOST:PORT...]`.

use matchpoint_client::{Client, Database, Error, Transaction};
use tokio::task::JoinSet;

const ACCOUNTS: [&str; 5] = ["ash", "beech", "cedar", "elm", "fir"];

fn amount(value: &[u8]) -> i64 {
    String::from_utf8_lossy(value).parse().expect("a balance is a number")
}

/// Returns whether the payer had enough.
async fn transfer(txn: Transaction, bank: &Database, [from, to]: [&str; 2], sum: i64) -> Result<bool, Error> {
    // A plain `get` would be as safe, but with locks the tellers take turns instead of starting over.
    let payer = amount(&txn.get_for_update(bank, from).await?.unwrap_or("0".into()));
    if payer < sum {
        return Ok(false);
    }
    let payee = amount(&txn.get_for_update(bank, to).await?.unwrap_or("0".into()));
    txn.put(bank, from, (payer - sum).to_string()).await?;
    txn.put(bank, to, (payee + sum).to_string()).await?;
    Ok(true)
}

async fn teller(client: Client, bank: Database, number: usize) -> Result<usize, Error> {
    let mut paid = 0;
    for turn in 0..50 {
        let from = (number + turn) % ACCOUNTS.len();
        let pair = [from, (from + 1 + turn % 4) % ACCOUNTS.len()].map(|index| ACCOUNTS[index]);
        // This runs it again after a conflict, a deadlock or a failover.
        paid += usize::from(client.transact(|txn| transfer(txn, &bank, pair, 30)).await?);
    }
    Ok(paid)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut endpoints: Vec<_> = std::env::args().skip(1).collect();
    if endpoints.is_empty() {
        endpoints = [2379, 2381, 2383].map(|port| format!("127.0.0.1:{port}")).into();
    }
    let client = Client::new(endpoints)?;
    let bank = client.open_database("example-bank").await?;
    for account in ACCOUNTS {
        bank.put_if_absent(account, "100").await?;
    }

    let tellers: JoinSet<_> = (0..8).map(|number| teller(client.clone(), bank.clone(), number)).collect();
    let paid: usize = tellers.join_all().await.into_iter().sum::<Result<_, _>>()?;

    // A cursor reads one revision, so it would find the whole total in the middle of the transfers too.
    let total: i64 = bank.scan(..).collect().await?.iter().map(|record| amount(&record.value)).sum();
    println!("{paid} transfers were paid, and the total is {total}");
    Ok(())
}
