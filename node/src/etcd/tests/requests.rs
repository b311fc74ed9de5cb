//! Random etcd requests over a few keys, so that they collide often.

use bytes::Bytes;
use matchpoint_client::etcd::compare::TargetUnion;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub struct Requests {
    pub rng: StdRng,
    /// The store's revision, which the revisions in requests stay close to.
    pub revision: i64,
    /// The leases that exist.
    pub leases: Vec<i64>,
    /// Whether this request's puts may keep a value or lease. If so it has no deletes, after which
    /// such a put crashes etcd, and no past revisions, since etcd's releases differ on which of two
    /// errors they report.
    keeps: bool,
}

impl Requests {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), revision: 1, leases: Vec::new(), keeps: false }
    }

    pub fn generate(&mut self) -> Request {
        self.keeps = self.sometimes(4);
        self.request(0)
    }

    fn pick(&mut self, choices: &[&'static [u8]]) -> Bytes {
        Bytes::from_static(choices[self.rng.random_range(0..choices.len())])
    }

    pub fn sometimes(&mut self, one_in: u32) -> bool {
        self.rng.random_ratio(1, one_in)
    }

    pub fn key(&mut self) -> Bytes {
        if self.sometimes(200) {
            return Bytes::new();
        }
        self.pick(&[b"\0", b"a", b"a\0", b"ab", b"b", b"c", b"d", b"e", b"f", b"g", b"h", b"\xff"])
    }

    pub fn range_end(&mut self, one_in: u32) -> Bytes {
        if self.sometimes(one_in) {
            self.pick(&[b"\0", b"a\0", b"b", b"d", b"g", b"z"])
        } else {
            Bytes::new()
        }
    }

    fn value(&mut self) -> Bytes {
        self.pick(&[b"", b"1", b"2", b"3", b"\xff"])
    }

    pub fn recent_revision(&mut self) -> i64 {
        (self.revision + self.rng.random_range(-12..2)).max(1)
    }

    fn revision_or_none(&mut self, one_in: u32) -> i64 {
        if self.sometimes(one_in) { self.recent_revision() } else { 0 }
    }

    fn range(&mut self, nested: bool) -> RangeRequest {
        let sort_target = if nested || self.sometimes(2) { 0 } else { self.rng.random_range(1..5) };
        let sort_order = self.rng.random_range(0..3);
        // etcd applies a limit before it sorts if only a target is given, and we apply it after.
        let may_limit = sort_target == 0 || sort_order != 0;
        RangeRequest {
            key: self.key(),
            range_end: if self.sometimes(4) { Bytes::new() } else { self.range_end(1) },
            limit: if may_limit && self.sometimes(2) { self.rng.random_range(-1..4) } else { 0 },
            revision: if self.keeps { 0 } else { self.revision_or_none(if nested { 6 } else { 2 }) },
            sort_order,
            sort_target,
            serializable: false,
            keys_only: sort_target != 4 && self.sometimes(5),
            count_only: self.sometimes(8),
            min_mod_revision: self.revision_or_none(8),
            max_mod_revision: self.revision_or_none(8),
            min_create_revision: self.revision_or_none(8),
            max_create_revision: self.revision_or_none(8),
        }
    }

    fn put(&mut self, nested: bool) -> PutRequest {
        let (ignore_value, ignore_lease) = (self.keeps && self.sometimes(4), self.keeps && self.sometimes(5));
        // etcd's releases differ on which of two errors they report, so a missing lease is the only one.
        let lease = if !nested && !ignore_value && self.sometimes(if ignore_lease { 3 } else { 40 }) {
            99
        } else if !ignore_lease && self.sometimes(2) {
            self.leases.choose(&mut self.rng).copied().unwrap_or(0)
        } else {
            0
        };
        PutRequest {
            key: self.key(),
            value: if ignore_value && !self.sometimes(10) { Bytes::new() } else { self.value() },
            lease,
            prev_kv: self.sometimes(2),
            ignore_value,
            ignore_lease,
        }
    }

    fn compare(&mut self) -> Compare {
        let target = self.rng.random_range(0..5);
        let given = match if self.sometimes(10) { self.rng.random_range(0..5) } else { target } {
            0 => TargetUnion::Version(self.rng.random_range(0..3)),
            1 => TargetUnion::CreateRevision(self.revision_or_none(2)),
            2 => TargetUnion::ModRevision(self.revision_or_none(2)),
            3 => TargetUnion::Value(self.value()),
            _ => TargetUnion::Lease(self.rng.random_range(0..2)),
        };
        let (result, key, range_end) = (self.rng.random_range(0..4), self.key(), self.range_end(4));
        Compare { result, target, key, target_union: Some(given), range_end }
    }

    fn operations(&mut self, depth: u32) -> Vec<RequestOp> {
        (0..self.rng.random_range(0..4))
            .map(|_| RequestOp { request: Some(self.request(depth + 1)) })
            .collect()
    }

    fn request(&mut self, depth: u32) -> Request {
        match self.rng.random_range(0..if depth < 3 { 13 } else { 9 }) {
            0..3 => Request::RequestRange(self.range(depth > 0)),
            3..8 => Request::RequestPut(self.put(depth > 0)),
            8 if self.keeps => Request::RequestPut(self.put(depth > 0)),
            8 => Request::RequestDeleteRange(DeleteRangeRequest {
                key: self.key(),
                range_end: self.range_end(2),
                prev_kv: self.sometimes(2),
            }),
            _ => Request::RequestTxn(TxnRequest {
                compare: (0..self.rng.random_range(0..3)).map(|_| self.compare()).collect(),
                success: self.operations(depth),
                failure: self.operations(depth),
            }),
        }
    }
}
