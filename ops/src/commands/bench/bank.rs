//! Transfers of one unit between two accounts. An account may be overdrawn.
//!
//! A transfer gives `None` if an account is missing or holds no number.

use anyhow::ensure;
use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareResult, CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{Compare, KeyValue, RangeRequest, RequestOp, ResponseOp, TxnRequest};
use matchpoint_client::{Batch, Client, Database, Error, Transaction};

use super::target::{Target, put_in_txn};
use super::workload::Plan;

pub const OPENING_BALANCE: i64 = 1000;
const CHANGES: [i64; 2] = [-1, 1];
const MAX_SWAPS: usize = 10_000;

fn balance(value: &[u8]) -> Option<i64> {
    str::from_utf8(value).ok()?.parse().ok()
}

fn changed(value: &[u8], change: i64) -> Option<Bytes> {
    Some(balance(value)?.checked_add(change)?.to_string().into())
}

/// The locks are taken in the order of the keys, so no two transfers deadlock.
pub async fn transfer_with_locks(
    client: &Client,
    bank: &Database,
    accounts: &[Bytes; 2],
) -> Result<Option<()>, Error> {
    let mut steps = [0, 1].map(|side| (&accounts[side], CHANGES[side]));
    steps.sort();
    let transfer = |txn: Transaction| async move {
        for (account, change) in steps {
            let Some(value) =
                txn.get_for_update(bank, account).await?.and_then(|value| changed(&value, change))
            else {
                txn.abort().await;
                return Ok(None);
            };
            txn.put(bank, account, value).await?;
        }
        Ok(Some(()))
    };
    client.transact(transfer).await
}

/// The comparison and the put that change the account in `read`, unless somebody else has.
fn swap((read, change): (ResponseOp, i64)) -> Option<(Compare, RequestOp)> {
    let Response::ResponseRange(mut range) = read.response? else { return None };
    let KeyValue { key, value, mod_revision, .. } = range.kvs.pop()?;
    let is_unchanged = Compare {
        result: CompareResult::Equal.into(),
        target: CompareTarget::Mod.into(),
        key: key.clone(),
        target_union: Some(TargetUnion::ModRevision(mod_revision)),
        ..Default::default()
    };
    Some((is_unchanged, put_in_txn((key, changed(&value, change)?))))
}

/// A swap that fails reads the accounts again in the same request.
pub async fn transfer_by_swap(client: &Client, accounts: &[Bytes; 2]) -> Result<Option<()>, Error> {
    let get =
        |key| RequestOp { request: Some(Request::RequestRange(RangeRequest { key, ..Default::default() })) };
    let reads = Vec::from(accounts.clone().map(get));
    let mut found = client.txn(TxnRequest { success: reads.clone(), ..Default::default() }).await?.responses;
    for _ in 0..MAX_SWAPS {
        let Some((compare, success)) = found.into_iter().zip(CHANGES).map(swap).collect() else {
            return Ok(None);
        };
        let answer = client.txn(TxnRequest { compare, success, failure: reads.clone() }).await?;
        if answer.succeeded {
            return Ok(Some(()));
        }
        found = answer.responses;
    }
    Err(too_many_conflicts())
}

/// The native API's swap.
pub async fn transfer_by_batch(
    client: &Client,
    bank: &Database,
    accounts: &[Bytes; 2],
) -> Result<Option<()>, Error> {
    for _ in 0..MAX_SWAPS {
        let values = tokio::try_join!(bank.get(&accounts[0]), bank.get(&accounts[1]))?;
        let mut batch = Batch::new();
        for ((account, change), old) in accounts.iter().zip(CHANGES).zip(<[_; 2]>::from(values)) {
            let Some((new, old)) = old.and_then(|old| Some((changed(&old, change)?, old))) else {
                return Ok(None);
            };
            batch = batch.compare_and_swap(bank, account, old, new);
        }
        if client.apply(batch).await?.is_some() {
            return Ok(Some(()));
        }
    }
    Err(too_many_conflicts())
}

pub async fn transfer_by_adding(
    client: &Client,
    bank: &Database,
    accounts: &[Bytes; 2],
) -> Result<Option<()>, Error> {
    let steps = accounts.iter().zip(CHANGES);
    let batch = steps.fold(Batch::new(), |batch, (account, change)| batch.add(bank, account, change));
    Ok(client.apply(batch).await?.map(drop))
}

fn too_many_conflicts() -> Error {
    Error::Unavailable(format!("a transfer has met {MAX_SWAPS} conflicts"))
}

pub async fn audit(target: &Target, plan: &Plan) -> anyhow::Result<()> {
    let values = target.values(plan.prefix.clone().into(), &plan.prefix, 0).await?;
    let total: i128 = values.iter().filter_map(|value| balance(value)).map(i128::from).sum();
    let opening = i128::from(OPENING_BALANCE) * i128::from(plan.loaded);
    ensure!(total == opening, "the accounts held {opening} before the transfers, and hold {total} now");
    Ok(())
}
