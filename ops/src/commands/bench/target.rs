//! One connection, and each operation in either API.

use anyhow::{Context, ensure};
use bytes::Bytes;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest};
use matchpoint_client::{Client, DEFAULT_DATABASE, Database, Error, prefix_range};

use super::bank;
use super::workload::{Operation, Plan};
use crate::arguments::{ApiName, Workload};

#[derive(Clone)]
pub struct Target {
    client: Client,
    /// Present if the measured operations use the native API. All others use etcd's.
    native: Option<Database>,
}

pub fn put_in_txn((key, value): (Bytes, Bytes)) -> RequestOp {
    RequestOp { request: Some(Request::RequestPut(PutRequest { key, value, ..Default::default() })) }
}

fn end_of(prefix: &str) -> Bytes {
    prefix_range(prefix.as_bytes()).1.into()
}

impl Target {
    pub fn new(client: Client, api: ApiName) -> Self {
        Self { native: (api == ApiName::Native).then(|| client.database(DEFAULT_DATABASE)), client }
    }

    /// The values of the first `limit` keys from `start` on that are under `prefix`. With 0, of all.
    pub async fn values(&self, start: Bytes, prefix: &str, limit: u32) -> Result<Vec<Bytes>, Error> {
        let request =
            RangeRequest { key: start, range_end: end_of(prefix), limit: limit.into(), ..Default::default() };
        Ok(self.client.range(request).await?.kvs.into_iter().map(|pair| pair.value).collect())
    }

    pub async fn has_keys_under(&self, prefix: &str) -> Result<bool, Error> {
        Ok(!self.values(prefix.to_owned().into(), prefix, 1).await?.is_empty())
    }

    pub async fn delete_under(&self, prefix: &str) -> Result<(), Error> {
        let request =
            DeleteRangeRequest { key: prefix.to_owned().into(), range_end: end_of(prefix), prev_kv: false };
        self.client.delete_range(request).await.map(drop)
    }

    pub async fn put_all(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<(), Error> {
        let success = pairs.into_iter().map(put_in_txn).collect();
        self.client.txn(TxnRequest { success, ..Default::default() }).await.map(drop)
    }

    /// Returns whether the key exists.
    pub async fn get(&self, key: Bytes) -> Result<bool, Error> {
        Ok(match &self.native {
            Some(database) => database.get(key).await?.is_some(),
            None => !self.client.range(RangeRequest { key, ..Default::default() }).await?.kvs.is_empty(),
        })
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<(), Error> {
        match &self.native {
            Some(database) => database.put(key, value).await.map(drop),
            None => self.client.put(PutRequest { key, value, ..Default::default() }).await.map(drop),
        }
    }

    /// Returns whether it has found any record.
    async fn scan(&self, start: Bytes, prefix: &str, limit: u32) -> Result<bool, Error> {
        let Some(database) = &self.native else {
            return Ok(!self.values(start, prefix, limit).await?.is_empty());
        };
        let (mut cursor, mut count) = (database.scan(start..end_of(prefix)).page_size(limit), 0);
        while count < limit && cursor.next().await?.is_some() {
            count += 1;
        }
        Ok(count > 0)
    }

    /// The long operations are boxed, or every short one would move their futures' bytes too.
    pub async fn perform(&self, operation: Operation, plan: &Plan) -> anyhow::Result<()> {
        let is_there = match operation {
            Operation::Put(key) => return Ok(self.put(key, plan.value()).await?),
            Operation::Get(key, must_exist) => self.get(key).await? || !must_exist,
            Operation::Scan(start, limit) => Box::pin(self.scan(start, &plan.prefix, limit)).await?,
            Operation::GetAndPut(key) => {
                let is_there = self.get(key.clone()).await?;
                self.put(key, plan.value()).await.map(|()| is_there)?
            }
            Operation::Transfer(accounts) => {
                let transferred = match &self.native {
                    Some(database) if plan.workload == Workload::BankLocks => {
                        Box::pin(bank::transfer_with_locks(&self.client, database, &accounts)).await
                    }
                    Some(database) if plan.workload == Workload::BankAdds => {
                        Box::pin(bank::transfer_by_adding(&self.client, database, &accounts)).await
                    }
                    Some(database) => {
                        Box::pin(bank::transfer_by_batch(&self.client, database, &accounts)).await
                    }
                    None => Box::pin(bank::transfer_by_swap(&self.client, &accounts)).await,
                };
                return transferred?.context("an account is missing, or holds no number");
            }
        };
        ensure!(is_there, "a key that was loaded is missing");
        Ok(())
    }
}
