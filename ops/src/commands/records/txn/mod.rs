//! `txn`: transactions, a command on each line.
//!
//! Only `commit` commits, so input that is cut short writes nothing. From a pipe, the first error ends the run.
//!
//! [`words`] splits a line, and [`command`] parses the words.

mod command;
mod words;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{anyhow, bail, ensure};
use bytes::Bytes;
use matchpoint_client::{Client, Database, Keys, State, Transaction, TransactionOptions};
use serde_json::{Map, json};

use self::command::{Command, Locking, Value};
use crate::arguments::Txn;
use crate::lines::Lines;
use crate::results::{confirm, record_json, report};
use crate::text::{escape, insert_bytes, remark};

struct Shell {
    client: Client,
    options: TransactionOptions,
    database: Database,
    as_json: bool,
    open: Option<Transaction>,
    has_writes: bool,
}

fn prefixed(prefix: Option<OsString>) -> Keys {
    Keys::prefix(prefix.unwrap_or_default().as_bytes())
}

impl Shell {
    async fn transaction(&mut self) -> anyhow::Result<Transaction> {
        if let Some(open) = &self.open {
            return Ok(open.clone());
        }
        Ok(self.open.insert(self.client.begin_with(self.options.clone()).await?).clone())
    }

    fn print(&self, text: impl std::fmt::Display, object: serde_json::Value) -> anyhow::Result<()> {
        // `main` treats a closed pipe as success, which here would suggest that the transaction has committed.
        let printed =
            if self.as_json { writeln!(io::stdout(), "{object}") } else { writeln!(io::stdout(), "{text}") };
        printed.map_err(|error| anyhow!("cannot write standard output: {error}"))
    }

    fn print_value(&self, value: Option<Bytes>) -> anyhow::Result<()> {
        let Some(value) = value else { return self.print("(none)", json!({ "value": null })) };
        let mut object = Map::new();
        insert_bytes(&mut object, "value", &value);
        self.print(escape(&value), object.into())
    }

    fn target(&mut self, value: &Value) -> Database {
        self.has_writes = true;
        value.ttl.map_or_else(|| self.database.clone(), |ttl| self.database.with_ttl(ttl))
    }

    async fn abort(&mut self) {
        self.has_writes = false;
        if let Some(open) = self.open.take() {
            open.abort().await;
        }
    }

    async fn finish(&mut self, id: Option<String>) -> anyhow::Result<()> {
        let txn = self.transaction().await?;
        (self.open, self.has_writes) = (None, false);
        let result = match id {
            Some(id) => Some(txn.prepare(&id).await),
            None => txn.commit().await.transpose(),
        };
        let Some(result) = result else {
            confirm(if self.as_json { r#"{"ok":true}"# } else { "OK" });
            return Ok(());
        };
        report(result, self.as_json, false)
    }

    async fn run(&mut self, command: Command) -> anyhow::Result<()> {
        match command {
            Command::Help | Command::Quit => {
                return self.print(Command::help().trim_end(), json!({ "help": Command::help() }));
            }
            Command::Commit => return self.finish(None).await,
            Command::Prepare { id } => return self.finish(Some(id)).await,
            Command::Abort => self.abort().await,
            Command::Rollback { words } if words.is_empty() => self.abort().await,
            Command::Use { name } => {
                let exists = self.client.databases().await?.iter().any(|database| database.name == name);
                ensure!(exists, "there is no database {name:?}");
                self.database = self.client.database(&name);
            }
            Command::Begin => {
                ensure!(self.open.is_none(), "a transaction is open already");
                self.transaction().await?;
            }
            step => return self.step(step).await,
        }
        self.print("OK", json!({ "ok": true }))
    }

    async fn step(&mut self, command: Command) -> anyhow::Result<()> {
        let (txn, database) = (self.transaction().await?, &self.database.clone());
        match command {
            Command::Get { key } => return self.print_value(txn.get(database, key.as_bytes()).await?),
            Command::GetForUpdate { key } => {
                return self.print_value(txn.get_for_update(database, key.as_bytes()).await?);
            }
            Command::Count { prefix } => {
                let count = txn.count(database, prefixed(prefix)).await?;
                return self.print(count, json!({ "count": count }));
            }
            Command::Scan { prefix, reverse } => {
                let cursor = txn.scan(database, prefixed(prefix));
                let (mut cursor, mut count) = (if reverse { cursor.reverse() } else { cursor }, 0);
                while let Some(record) = cursor.next().await? {
                    self.print(
                        format_args!("{}\t{}", escape(&record.key), escape(&record.value)),
                        record_json(&record),
                    )?;
                    count += 1;
                }
                return self.print(format_args!("({count} in all)"), json!({ "count": count }));
            }
            Command::Del { key, prefix } => {
                self.has_writes = true;
                let deleted = match prefix {
                    true => txn.delete_range(database, prefixed(Some(key))).await?,
                    false => txn.delete(database, key.as_bytes()).await?,
                };
                return self.print(deleted, json!({ "deleted": deleted }));
            }
            Command::Put { key, value } => {
                txn.put(&self.target(&value), key.as_bytes(), value.value.as_bytes()).await?
            }
            Command::PutIfAbsent { key, value } => {
                let is_put =
                    txn.put_if_absent(&self.target(&value), key.as_bytes(), value.value.as_bytes()).await?;
                ensure!(is_put, "the key has a value already");
            }
            Command::Cas { key, expected, value } => {
                let database = self.target(&value);
                let is_swapped = txn.compare_and_swap(
                    &database,
                    key.as_bytes(),
                    expected.as_bytes(),
                    value.value.as_bytes(),
                );
                ensure!(is_swapped.await?, "the key does not have the expected value");
            }
            Command::Lock { key, locking: Locking { mode, no_wait: false } } => {
                txn.lock(database, key.as_bytes(), mode.into()).await?
            }
            Command::Lock { key, locking } => {
                txn.lock_no_wait(database, key.as_bytes(), locking.mode.into()).await?
            }
            Command::LockDb(Locking { mode, no_wait: false }) => {
                txn.lock_database(database, mode.into()).await?
            }
            Command::LockDb(locking) => txn.lock_database_no_wait(database, locking.mode.into()).await?,
            Command::Savepoint { name } => txn.savepoint(&name).await?,
            Command::Rollback { words } => match &words[..] {
                [name] => txn.roll_back_to(name).await?,
                [to, name] if to.eq_ignore_ascii_case("to") => txn.roll_back_to(name).await?,
                _ => bail!("there is a word too many; put a name with spaces in quotes"),
            },
            _ => unreachable!("the other commands are no steps"),
        }
        self.print("OK", json!({ "ok": true }))
    }

    /// Returns whether to go on.
    async fn obey(&mut self, line: io::Result<Option<String>>) -> anyhow::Result<bool> {
        let Some(line) = line? else { return Ok(false) };
        match Command::read(&line)? {
            Some(Command::Quit) => Ok(false),
            Some(command) => self.run(command).await.map(|()| true),
            None => Ok(true),
        }
    }
}

pub async fn run(arguments: Txn) -> anyhow::Result<()> {
    let client = arguments.writing.client()?.with_consistency(arguments.freshness.consistency());
    let options = TransactionOptions::new()
        .isolation(arguments.isolation.into())
        .name(&arguments.name.unwrap_or_default())
        .timeout(arguments.txn_timeout)
        .lock_timeout(arguments.lock_timeout);
    let mut shell = Shell {
        database: client.database(&arguments.db.name),
        options: if arguments.read_only { options.read_only() } else { options },
        as_json: arguments.writing.connection.json,
        open: None,
        has_writes: false,
        client,
    };
    let is_terminal = io::stdin().is_terminal();
    let prompt = |shell: &Shell| {
        let star = if shell.open.is_some() { "*" } else { "" };
        _ = is_terminal.then(|| write!(io::stderr(), "{}{star}> ", escape(shell.database.name().as_bytes())));
    };
    if is_terminal {
        remark("Nothing is written before `commit`, and Ctrl-C aborts and exits. `help` lists the commands.");
    }
    prompt(&shell);
    // This is the main thread, so its waits for input hold up none of the client's tasks.
    let mut lines =
        Lines::new(io::stdin(), r"\xNN").map_err(|error| anyhow!("cannot read standard input: {error}"))?;
    loop {
        match shell.obey(lines.next()).await {
            Ok(true) => {}
            Ok(false) => {
                _ = is_terminal.then(|| writeln!(io::stderr()));
                break;
            }
            Err(error) if is_terminal => {
                let is_over = shell.open.as_ref().is_some_and(|open| open.state() == State::MustAbort);
                remark(&format!("error: {error}{}", if is_over { "; `abort` starts afresh" } else { "" }));
            }
            Err(error) => {
                let fate = if shell.open.is_some() { ". The transaction is aborted" } else { "" };
                shell.abort().await;
                let text = format!("line {}: {error}{fate}", lines.number);
                return Err(error.context(text));
            }
        }
        prompt(&shell);
    }
    let had_writes = shell.has_writes;
    shell.abort().await;
    ensure!(!had_writes, "the input ended without `commit`, so the transaction is aborted");
    Ok(())
}
