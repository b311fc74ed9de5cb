//! Transactions of several steps: bank transfers and their audits, appends to lists, and increments.

use bytes::Bytes;
use matchpoint_client::{
    Batch, Client, Code, Consistency, Error, Isolation, Keys, LockMode, Transaction, TransactionOptions,
};
use rand::RngExt;

use super::{DURABILITIES, TransactionWorker};
use crate::checks::{Fate, Invariant, ListTransaction};
use crate::settings::millis;
use crate::trace::SimMark;

const ACCOUNTS: u32 = 4;
/// `LISTS` lists are in use at a time. After every `TRANSACTIONS_PER_LIST`, a new list replaces the oldest.
const LISTS: usize = 3;
const TRANSACTIONS_PER_LIST: usize = 6;

fn number(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| String::from_utf8_lossy(&value).parse().expect("it is a number"))
}

fn list(index: usize) -> Bytes {
    format!("list{index:04}").into()
}

impl TransactionWorker {
    fn options(&mut self) -> TransactionOptions {
        let (timeout, lock_timeout) = (millis(self.pick(&[1000, 4000])), millis(self.pick(&[0, 500, 2000])));
        TransactionOptions::new()
            .name(&format!("c{}", self.client.number))
            .timeout(timeout)
            .lock_timeout(lock_timeout)
    }

    fn moment(&self) -> u64 {
        let moment = &mut self.client.shared.state.borrow_mut().moment;
        *moment += 1;
        *moment
    }

    /// Commits or rolls back a prepared transaction. Its id says which, so any worker can end it.
    pub(super) async fn decide(&self, client: &Client, id: &str, who: &str, if_done: Option<SimMark>) {
        let result = if id.starts_with("commit") {
            client.commit_prepared(id).await
        } else {
            client.roll_back_prepared(id).await
        };
        self.conclude_marked(&format!("{who} of {id}"), if_done, &result);
        self.require(!matches!(result, Err(Error::Conflict { .. })), Invariant::Prepared, || {
            format!("{id} got {result:?}")
        });
    }

    /// Commits in one phase or in two, and may leave the second phase to the coordinator. Calls `on_settled`
    /// as soon as the fate is known, with whether the transaction has taken effect by then.
    async fn end(
        &mut self,
        what: &str,
        if_committed: SimMark,
        txn: Result<Transaction, Error>,
        on_settled: impl Fn(&Self, Fate, bool),
    ) {
        let txn = match txn {
            Ok(txn) => txn,
            failed => return on_settled(self, Fate::Failed, self.conclude(what, &failed) == Fate::Done),
        };
        if self.client.rng.random_ratio(3, 4) {
            let fate = self.conclude_marked(what, Some(if_committed), &txn.commit().await);
            return on_settled(self, fate, fate == Fate::Done);
        }
        let id = format!("{}-{}", self.pick(&["commit", "commit", "undo"]), self.moment());
        let prepared = self.conclude(&format!("{what}, prepared as {id}"), &txn.prepare(&id).await);
        on_settled(self, if id.starts_with("commit") { prepared } else { Fate::Failed }, false);
        if prepared == Fate::Done && self.client.rng.random_ratio(2, 3) {
            let client = self.with_random_timeout();
            self.decide(&client, &id, "second phase", None).await;
        }
    }

    /// Moves money between two accounts. Under read-committed it has to lock them. It locks in any order, so
    /// deadlocks arise.
    pub(super) async fn transfer(&mut self) {
        let isolation = self.pick(&[Isolation::Serializable, Isolation::Snapshot, Isolation::ReadCommitted]);
        let locks = isolation == Isolation::ReadCommitted || self.client.rng.random_ratio(1, 3);
        let locks_bank = locks && self.client.rng.random_ratio(1, 8);
        // Two transfers deadlock only if each holds one of the same two accounts at the same time.
        let lingers = locks && self.client.rng.random();
        let choices = if lingers { 2 } else { ACCOUNTS };
        let accounts = [(); 2].map(|()| format!("account{}", self.client.rng.random_range(0..choices)));
        let (amount, options) = (self.client.rng.random_range(1..100), self.options().isolation(isolation));
        let client = self.with_random_timeout().with_durability(self.pick(&DURABILITIES));
        let bank = &client.database("bank");
        let txn = async {
            let txn = client.begin_with(options).await?;
            if locks_bank {
                txn.lock_database(bank, LockMode::Exclusive).await?;
            }
            for (account, change) in accounts.iter().zip([-amount, amount]) {
                let balance = if locks && !locks_bank {
                    txn.get_for_update(bank, account).await?
                } else {
                    txn.get(bank, account).await?
                };
                txn.put(bank, account, (number(balance) + change).to_string()).await?;
                if lingers && change < 0 {
                    tokio::time::sleep(millis(200)).await;
                }
            }
            Ok(txn)
        };
        self.end("transfer", SimMark::TransferCommitted, txn.await, |_, _, _| {}).await;
    }

    /// Moves money with one batch of two additions. The batch is declined if the debit would pass its floor.
    pub(super) async fn transfer_by_adding(&mut self) {
        let [from, to] = [(); 2].map(|()| format!("account{}", self.client.rng.random_range(0..ACCOUNTS)));
        let (amount, floor) = (self.client.rng.random_range(1..100), self.pick(&[i64::MIN, 0]));
        let client = self.with_random_timeout().with_durability(self.pick(&DURABILITIES));
        let bank = &client.database("bank");
        let result =
            client.apply(Batch::new().add(bank, to, amount).add_within(bank, from, -amount, floor..)).await;
        let sum = result.as_ref().ok().and_then(|written| written.as_ref()?.sum);
        self.require(sum.is_none_or(|sum| sum >= floor), Invariant::Balance, || {
            format!("an account was taken to {sum:?}, below {floor}")
        });
        let (what, mark) = match result {
            Ok(None) => ("overdraft", SimMark::AdditionsDeclined),
            _ => ("additions", SimMark::AdditionsCommitted),
        };
        self.conclude_marked(what, Some(mark), &result);
    }

    /// Sums all accounts. However stale the read is, it sees one revision, so the total must be zero.
    pub(super) async fn audit(&mut self) {
        let consistencies = [
            Consistency::Linearizable,
            Consistency::Any,
            Consistency::OwnWrites,
            Consistency::MaxLag(millis(700)),
        ];
        let client = self.with_random_timeout().with_consistency(self.pick(&consistencies));
        let (bank, [is_inside, is_reversed]) =
            (&client.database("bank"), self.client.rng.random::<[bool; 2]>());
        let records = async {
            let cursor = match is_inside {
                true => client.begin_with(TransactionOptions::new().read_only()).await?.scan(bank, ..),
                false => bank.scan(..),
            };
            (if is_reversed { cursor.reverse() } else { cursor }).page_size(2).collect().await
        };
        let records = records.await;
        self.conclude_marked("audit", Some(SimMark::AuditComplete), &records);
        let total: i64 = records.iter().flatten().map(|record| number(Some(record.value.clone()))).sum();
        self.require(total == 0, Invariant::Balance, || format!("an audit found {records:?}"));
    }

    /// Reads the lists that are in use, and appends to up to two. A scan also covers lists that do not exist
    /// yet, which tests for phantoms.
    pub(super) async fn append(&mut self) {
        let (begun, index) = (self.moment(), self.transaction_history().list_transactions.len());
        let first = index / TRANSACTIONS_PER_LIST;
        let [read, own, other] = [(); 3].map(|()| list(first + self.client.rng.random_range(0..LISTS)));
        let appends = [own, other].into_iter().take(self.pick(&[0, 1, 1, 1, 2])).collect();
        self.transaction_history().list_transactions.push(ListTransaction {
            begun,
            appends,
            ..ListTransaction::default()
        });
        let (client, options, [scans, locks]) =
            (self.with_random_timeout(), self.options(), self.client.rng.random::<[bool; 2]>());
        let (office, appends) =
            (&client.database("office"), self.transaction_history().list_transactions[index].appends.clone());
        let saw = |key: &Bytes, value: Option<&Bytes>| {
            let seen = value.map_or(Vec::new(), |value| ListTransaction::parse(value));
            self.transaction_history().list_transactions[index].reads.push((key.clone(), seen));
        };
        let txn = async {
            let txn = client.begin_with(options).await?;
            if scans {
                let records = txn
                    .scan(office, Keys::from(list(first)..list(first + LISTS)))
                    .page_size(2)
                    .collect()
                    .await?;
                for key in (first..first + LISTS).map(list) {
                    saw(&key, records.iter().find(|record| record.key == key).map(|record| &record.value));
                }
            } else {
                saw(&read, txn.get(office, &read).await?.as_ref());
            }
            for key in &appends {
                let old =
                    if locks { txn.get_for_update(office, key).await? } else { txn.get(office, key).await? };
                saw(key, old.as_ref());
                txn.put(office, key, [&old.unwrap_or_default()[..], format!(" {index}").as_bytes()].concat())
                    .await?;
            }
            Ok(txn)
        };
        let on_settled = |worker: &Self, fate, is_in_effect: bool| {
            let answered = is_in_effect.then(|| worker.moment());
            let attempt = &mut worker.transaction_history().list_transactions[index];
            (attempt.fate, attempt.answered) = (fate, answered);
        };
        let txn = txn.await;
        self.end("lists", SimMark::ListTransactionCommitted, txn, on_settled).await;
    }

    pub(super) async fn increment(&mut self) {
        let (client, options, index) =
            (self.with_random_timeout(), self.options(), self.transaction_history().increments.len());
        self.transaction_history().increments.push(Fate::Unknown);
        let office = &client.database("office");
        let increment = |txn: Transaction| async move {
            let sum = number(txn.get(office, "counter").await?) + 1;
            txn.put(office, "counter", sum.to_string()).await.map(|()| sum)
        };
        let adds = !self.client.rng.random::<bool>();
        let result = match adds {
            true => office.add("counter", 1).await,
            false => client.transact_with(options, increment).await,
        };
        self.transaction_history().sums.extend(result.as_ref().ok());
        let is_odd = match &result {
            Err(Error::Refused { code: Code::InvalidArgument | Code::Internal, message }) => {
                !(adds && message.contains("add to a value only once all its members"))
            }
            _ => false,
        };
        self.require(!is_odd, Invariant::ExactlyOnce, || format!("an increment got {result:?}"));
        self.transaction_history().increments[index] =
            self.conclude_marked("increment", Some(SimMark::IncrementCommitted), &result);
    }
}
