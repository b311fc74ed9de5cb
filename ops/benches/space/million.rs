//! A revocation and a range delete of a million keys, each as one revision and one watch response.

use std::time::Instant;

use futures_util::{StreamExt, stream};
use matchpoint_client::Error;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest};

use crate::harness::{Watcher, prefix, put, watch};
use crate::report::Report;
use crate::rig::{self, MIB, scaled};

const KEYS_PER_TRANSACTION: usize = 5000;

pub async fn run(report: &mut Report) {
    let group = rig::start(&["--cache-size", "32MiB"]).await;
    let (client, keys, term) = (group.client(), scaled(1_000_000), group.settled().await.term);
    for (what, lease) in [("revocation", group.grant(3600).await), ("range delete", 0)] {
        let operation = |key| RequestOp {
            request: Some(Request::RequestPut(PutRequest { lease, ..put(format!("key/{key:08}"), "value") })),
        };
        let transactions = stream::iter(0..keys).map(operation).chunks(KEYS_PER_TRANSACTION);
        let send = |success| client.txn(TxnRequest { success, ..Default::default() });
        transactions.map(send).buffered(4).for_each(async |done| _ = done.unwrap()).await;
        let revision = group.settled().await.revision as i64;
        let mut watcher =
            Watcher::of(group.channel(group.others(group.master().await)[0]), watch("key/", 0)).await;

        let started = Instant::now();
        let RangeRequest { key, range_end, .. } = prefix("key/");
        let answer = match lease {
            0 => client
                .delete_range(DeleteRangeRequest { key, range_end, ..Default::default() })
                .await
                .map(drop),
            _ => client.lease_revoke(lease).await.map(drop),
        };
        // On a slow machine it outlasts a write's time limit, and must take effect all the same.
        let answered = match answer {
            Err(Error::Unknown(_)) => "had an unknown outcome after",
            answer => answer.map(|()| "took").unwrap(),
        };
        let (took, events) = (started.elapsed(), watcher.next().await.events);
        report.note(
            &format!("the {what} {answered}"),
            format!("{took:.1?}, and a replica's watcher had it after {:.1?}", started.elapsed()),
        );
        let at_next = events.iter().filter(|event| event.kv.as_ref().unwrap().mod_revision == revision + 1);
        report.exactly("deletions of the next revision in one response", at_next.count(), keys);
        report.exactly("keys left", group.count("key/").await, 0);
    }
    report.exactly("elections", group.settled().await.term - term, 0);
    report.bytes_at_most(
        "resident",
        group.nodes().map(|node| group.peak_memory_bytes(node)).max().unwrap(),
        192 * MIB,
    );
}
