//! The transaction workload: uses the native API through the Rust client.
//!
//! This file has the main loop, single writes and their tokens, and the coordinator of prepared transactions.
//! [`interactive`] has the transactions of several steps.

mod interactive;

use std::cell::RefMut;

use matchpoint_client::{Code, Consistency, Durability, Error, Sequence, Token, TokenStatus};
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::sleep;
use turmoil::net::TcpStream;

use super::Client;
use crate::checks::{Fate, Invariant, SingleWrite, TransactionHistory};
use crate::settings::millis;
use crate::trace::{self, SimMark, Source, name};
use crate::world::CLIENT_PORT;

const DURABILITIES: [Durability; 6] = {
    use Durability::*;
    [Majority, Majority, All, LocalSync, LocalWrite, LocalBuffer]
};

pub struct TransactionWorker {
    client: Client,
    native: matchpoint_client::Client,
    sequence: Sequence,
}

fn exists<T>(result: Result<T, Error>) -> bool {
    matches!(result, Ok(_) | Err(Error::Refused { code: Code::AlreadyExists, .. }))
}

/// The mark of an error that is counted.
///
/// The API gives several causes one kind of error, so only the message that a user reads tells them apart.
/// Nothing is checked by these marks. If a message changes, its counter stays at zero and fails the sweep.
fn mark_of(error: &Error) -> Option<SimMark> {
    const CAUSES: [(&str, SimMark); 3] = [
        ("has changed meanwhile", SimMark::KeyConflict),
        ("has lost its locks", SimMark::LocksLost),
        ("the transaction that is prepared under the id", SimMark::RefusedOverPrepared),
    ];
    if matches!(error, Error::TooFewReplicas(_)) {
        return Some(SimMark::TooFewReplicas);
    }
    let message = error.to_string();
    CAUSES.into_iter().find(|(words, _)| message.contains(words)).map(|(_, mark)| mark)
}

impl TransactionWorker {
    /// Half of the workers know only one node, so their transactions often run on a replica.
    pub fn new(mut client: Client) -> Self {
        let (nodes, only) = (client.shared.nodes, client.rng.random_range(0..2 * client.shared.nodes));
        Self::of_nodes(client, if only < nodes { only..only + 1 } else { 0..nodes })
    }

    /// Writes to one node now, which may be a master that has yet to learn that it is cut off.
    pub async fn visit(client: Client, node: usize) {
        let mut worker = Self::of_nodes(client, node..node + 1);
        for _ in 0..3 {
            worker.write_once().await;
        }
    }

    fn of_nodes(client: Client, nodes: std::ops::Range<usize>) -> Self {
        let connect = |node: String| async move { TcpStream::connect((node.as_str(), CLIENT_PORT)).await };
        let native =
            matchpoint_client::Client::with_connector(nodes.map(name), connect).expect("there is a node");
        Self { sequence: native.sequence("ids", 2), native, client }
    }

    fn transaction_history(&self) -> RefMut<'_, TransactionHistory> {
        RefMut::map(self.client.shared.state.borrow_mut(), |state| &mut state.transaction_history)
    }

    fn require(&self, holds: bool, invariant: Invariant, detail: impl FnOnce() -> String) {
        self.transaction_history().violations.extend(invariant.require(holds, detail).err());
    }

    fn record(&self, marks: impl IntoIterator<Item = SimMark>, what: impl std::fmt::Display) {
        trace::record_marked(
            Source::Client(self.client.number),
            marks,
            format_args!("# transactions: {what}"),
        );
    }

    /// Records how a call has ended, and returns whether it took effect.
    fn conclude<T>(&self, what: &str, result: &Result<T, Error>) -> Fate {
        self.conclude_marked(what, None, result)
    }

    /// As `conclude`. The event gets the mark `if_done` if the call took effect.
    fn conclude_marked<T>(&self, what: &str, if_done: Option<SimMark>, result: &Result<T, Error>) -> Fate {
        let fate = Fate::of(result);
        let error = result.as_ref().err();
        let marks = if_done.filter(|_| fate == Fate::Done).into_iter().chain(error.and_then(mark_of));
        let why = error.map_or(String::new(), Error::to_string);
        self.record(marks, format_args!("{what} => {fate:?} {why}"));
        fate
    }

    /// A client with a random timeout on each call.
    fn with_random_timeout(&mut self) -> matchpoint_client::Client {
        self.native.clone().with_timeout(millis(self.pick(&[500, 2000, 4000, 12_000])))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.client.rng).expect("there are choices")
    }

    /// Puts a new key. If a retry were evaluated again, the put would be declined or the key would have two
    /// versions.
    async fn write_once(&mut self) {
        let (durability, index) = (self.pick(&DURABILITIES), self.transaction_history().single_writes.len());
        self.transaction_history().single_writes.push(SingleWrite { durability, ..SingleWrite::default() });
        let (office, key) = (
            self.with_random_timeout().with_durability(durability).database("office"),
            format!("note{index}."),
        );
        let result = if self.client.rng.random() {
            office.put(key, "").await.map(Some)
        } else {
            office.put_if_absent(key, "").await
        };
        self.require(!matches!(result, Ok(None)), Invariant::ExactlyOnce, || {
            format!("single write {index} was declined")
        });
        let fate = self.conclude(&format!("single write {index} at {durability:?}"), &result);
        let write = &mut self.transaction_history().single_writes[index];
        write.fate = fate;
        if let Ok(Some(written)) | Err(Error::TooFewAcknowledgements(written)) = result {
            write.token = Some(written.token);
        }
    }

    /// Asks what became of a recent single write of any worker, by its token's status or by a read at its
    /// token.
    async fn follow_up(&mut self) {
        let back = self.client.rng.random_range(0..12);
        let found = self
            .transaction_history()
            .single_writes
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(index, write)| Some((index, write.token?)))
            .nth(back);
        if let Some((index, token)) = found {
            self.ask_after(index, token).await;
        }
    }

    async fn ask_after(&mut self, index: usize, token: Token) {
        let consistency =
            self.pick(&[Consistency::Linearizable, Consistency::Any, Consistency::AtLeast(token)]);
        let client = self.with_random_timeout().with_consistency(consistency);
        let status = match consistency {
            Consistency::AtLeast(_) => match client.database("office").get(format!("note{index}.")).await {
                Ok(found) => {
                    self.require(found.is_some(), Invariant::Tokens, || {
                        format!("a read at {token} lacks single write {index}")
                    });
                    Some(TokenStatus::Committed)
                }
                Err(error) => matches!(error, Error::RolledBack).then_some(TokenStatus::RolledBack),
            },
            _ => client.token_status(token).await.ok(),
        };
        if let Some(status) = status {
            let mark = (status == TokenStatus::RolledBack).then_some(SimMark::TokenRolledBack);
            self.record(mark, format_args!("token {token} is {status:?}"));
        }
        self.transaction_history().single_writes[index].statuses.extend(status);
    }

    async fn take_number(&mut self) {
        let result = self.sequence.next().await;
        self.conclude("number", &result);
        self.transaction_history().numbers.extend(result.ok());
    }

    /// Puts a record with a time to live. If it is in the default database, watchers see it expire.
    async fn write_with_ttl(&mut self) {
        let (database, ttl) =
            (self.pick(&["default", "scratch"]), millis(self.client.rng.random_range(1..3000)));
        let (key, value) = (format!("t{}", self.client.rng.random_range(0..4)), self.client.fresh_value(0));
        let database = self.with_random_timeout().database(database).with_ttl(ttl);
        self.conclude("record with a time to live", &database.put(key, value).await);
    }

    async fn change_scratch(&mut self) {
        let (client, either) = (self.with_random_timeout(), self.pick(&["scratch", "spare"]));
        match self.client.rng.random_range(0..6) {
            0 | 1 => self.conclude("create", &client.create_database_with_duplicates("scratch").await),
            2 => self.conclude_marked(
                "truncate",
                Some(SimMark::DatabaseTruncated),
                &client.truncate_database("scratch").await,
            ),
            3 => self.conclude("rename", &client.rename_database("scratch", "spare").await),
            4 => self.conclude("drop", &client.drop_database(either).await),
            _ => self.conclude("delete", &client.database("scratch").delete("t0").await),
        };
    }

    pub async fn work(mut self) {
        let client = self.native.clone();
        while !(exists(client.create_database("bank").await)
            && exists(client.create_database("office").await)
            && exists(client.create_database_with_duplicates("scratch").await)
            && exists(client.create_sequence("ids", 100, -3, None).await))
        {
            sleep(millis(100)).await;
        }
        loop {
            let most_ms = self.pick(&[2, 200]);
            sleep(millis(self.client.rng.random_range(1..most_ms))).await;
            match self.client.rng.random_range(0..24) {
                0..4 => self.transfer().await,
                4 => self.transfer_by_adding().await,
                5..7 => self.audit().await,
                7..12 => self.append().await,
                12..14 => self.increment().await,
                14..18 => self.write_once().await,
                18..21 => self.follow_up().await,
                21 => self.take_number().await,
                22 => self.write_with_ttl().await,
                _ => self.change_scratch().await,
            }
        }
    }

    /// Ends the prepared transactions that workers have left open, as a coordinator does when it recovers. It
    /// also finds out what became of each `local-*` write.
    pub async fn coordinate(mut self) {
        loop {
            sleep(millis(self.client.rng.random_range(500..2000))).await;
            let client = self.with_random_timeout();
            for prepared in client.prepared().await.unwrap_or_default() {
                self.decide(&client, &prepared.id, "recovery", Some(SimMark::PreparedRecovered)).await;
            }
            let is_open = |write: &SingleWrite| {
                write.durability.is_local()
                    && write.statuses.iter().all(|&status| status == TokenStatus::Pending)
            };
            let open: Vec<_> = self
                .transaction_history()
                .single_writes
                .iter()
                .enumerate()
                .filter(|(_, write)| is_open(write))
                .map(|(index, write)| (index, write.token))
                .collect();
            for (index, token) in open.into_iter().filter_map(|(index, token)| Some((index, token?))) {
                self.ask_after(index, token).await;
            }
        }
    }
}
