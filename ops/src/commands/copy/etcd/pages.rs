//! Reads a range a page at a time, all at one revision.

use matchpoint_client::etcd::{KeyValue, RangeRequest};
use matchpoint_client::{Client, Error};
use tonic::Code;

/// The first page is small, since its values may be large.
const FIRST_PAGE_KEYS: i64 = 16;
const PAGE_BYTES: usize = 16 << 20;

pub struct Pages {
    client: Client,
    request: RangeRequest,
    finished: bool,
}

impl Pages {
    /// With no revision in `request`, the first page chooses the newest.
    pub fn new(client: Client, request: RangeRequest) -> Self {
        Self { client, request: RangeRequest { limit: FIRST_PAGE_KEYS, ..request }, finished: false }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<KeyValue>>, Error> {
        while !self.finished {
            let response = match self.client.range(self.request.clone()).await {
                Err(Error::Refused { code: Code::ResourceExhausted, .. }) if self.request.limit > 1 => {
                    self.request.limit = (self.request.limit / 8).max(1);
                    continue;
                }
                response => response?,
            };
            if self.request.revision == 0 {
                self.request.revision = response.header.unwrap_or_default().revision;
            }
            self.finished = !response.more;
            if let Some(last) = response.kvs.last() {
                self.request.key = [&last.key[..], &[0]].concat().into();
                let bytes: usize =
                    response.kvs.iter().map(|pair| pair.key.len() + pair.value.len() + 64).sum();
                let fitting = (PAGE_BYTES * response.kvs.len() / bytes) as i64;
                self.request.limit = fitting.clamp(1, self.request.limit * 16);
            }
            return Ok(Some(response.kvs));
        }
        Ok(None)
    }
}
