//! A master that holds entries which the group never took.

use std::time::Duration;

use matchpoint_client::etcd::RangeRequest;
use matchpoint_node::SledJournal;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::harness::*;

/// Writes a value too large for a narrow passage. The master logs it, and cannot commit it.
async fn strand(group: &Group, master: usize, key: &str) {
    let arguments = ["put", key, "--endpoints", &group.endpoint(master)];
    let output = run(BINARY, &arguments, &vec![b'x'; 1 << 20]).await;
    assert!(output.code == Some(3) && output.stderr.contains("the outcome is unknown"), "{output:?}");
}

/// Reads every node's own copy for as long as it is kept, and panics if a stranded key shows.
fn watch_for_stranded_keys(group: &Group) -> JoinSet<()> {
    let watch = |node| {
        let mut kv = group.kv(node);
        async move {
            for _ in 0..100_000 {
                if let Ok(response) =
                    kv.range(RangeRequest { serializable: true, ..prefix("stranded") }).await
                {
                    assert_eq!(
                        response.get_ref().count,
                        0,
                        "a reader of node {node} saw an uncommitted entry"
                    );
                }
                tokio::time::sleep(Duration::from_millis(3)).await;
            }
        }
    };
    group.nodes().map(watch).collect()
}

/// Leaves the first master paused with one stranded entry, and the others moved on without it.
/// Returns it with the matchpoint.
async fn diverge(group: &Group) -> (usize, u64) {
    // This makes the log the largest file that a node writes.
    group.client().put(put("before", vec![b'x'; 4 << 20])).await.unwrap();
    let matchpoint = group.settled().await.last_vlsn.unwrap();
    let old = group.master().await;
    group.others(old).into_iter().for_each(|node| group.proxies[node].set(Passage::Narrow));
    strand(group, old, "stranded").await;
    let status = group.status(old).await.unwrap();
    assert_eq!((status.last_vlsn, status.commit_vlsn), (Some(matchpoint + 1), Some(matchpoint)));

    group.pause(old);
    let new = group.master_among(&group.others(old)).await;
    group.kv(new).put(put("after", "new")).await.unwrap();
    group.proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    (old, matchpoint)
}

async fn finish(group: &mut Group, mut readers: JoinSet<()>) {
    let keys: Vec<_> = group.finish().await.into_iter().map(|pair| pair.key).collect();
    assert_eq!(keys, ["after", "before"]);
    assert!(readers.try_join_next().is_none(), "a reader failed");
}

/// The stranded entries and the rollback markers of a log, as kind, VLSN and depth of periods.
fn story(dump: &[Value]) -> Vec<(&str, Option<u64>, u64)> {
    let told =
        |item: &&Value| item["rolled_back"] == true || item["kind"].as_str().unwrap().starts_with("Rollback");
    let vlsn = |item: &Value| item["vlsn"].as_u64().or(item["matchpoint"].as_u64());
    let depth = |item: &Value| item["period_depth"].as_u64().unwrap();
    dump.iter().filter(told).map(|item| (item["kind"].as_str().unwrap(), vlsn(item), depth(item))).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposed_master_rolls_back_without_a_restart() {
    let mut group = Group::undisturbed(3).await.proxied().await.started().await;
    let readers = watch_for_stranded_keys(&group);
    let (old, matchpoint) = diverge(&group).await;
    group.resume(old);
    finish(&mut group, readers).await;

    let expected = [
        ("Batch", Some(matchpoint + 1), 1),
        ("RollbackStart", Some(matchpoint), 0),
        ("RollbackEnd", None, 0),
    ];
    assert_eq!(story(&group.dump(old).await), expected);
    let text = group.dump_text(old).await;
    assert!(
        text.contains("Batch (rolled back)") && text.contains(r#"put "stranded", 1048576 bytes"#),
        "{text}"
    );
    assert!(text.contains("rollback period: LSN 1/"), "{text}");

    assert_eq!(group.count_logged(old, Mark::Recovered), 1);
    assert_eq!(group.count_logged(old, Mark::RolledBack), 1);

    // The log and the journal tell the operator what was dropped.
    let log = group.log(old);
    assert!(log.contains(&format!("matchpoint {matchpoint}, roll back 1 entry, then stream")), "{log}");
    assert!(log.contains(&format!("rollback: back to VLSN {matchpoint},")), "{log}");
    let journal = SledJournal::new(&group.data(old)).read().unwrap();
    for topic in ["election", "syncup", "rollback"] {
        let logged = |text: &str| log.contains(&format!("{topic}: {text}"));
        assert!(journal.iter().any(|record| record.topic == topic && logged(&record.text)), "{journal:?}");
    }
}

/// A limit on file size lets the start marker through, and kills the process at the write after it.
#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_crash_between_rollback_start_and_end_is_completed_by_recovery() {
    use rustix::process::{Resource, Rlimit, prlimit};
    const ROLLBACK_START_BYTES: u64 = 33;

    let mut group = Group::undisturbed(3).await.proxied().await.started().await;
    let readers = watch_for_stranded_keys(&group);
    let (old, matchpoint) = diverge(&group).await;
    let log_bytes = group.data(old).join("log/0000000001.log").metadata().unwrap().len();
    for (resource, limit) in [(Resource::Core, 0), (Resource::Fsize, log_bytes + ROLLBACK_START_BYTES)] {
        prlimit(
            Some(group.process(old).pid()),
            resource,
            Rlimit { current: Some(limit), maximum: Some(limit) },
        )
        .unwrap();
    }
    group.resume(old);
    assert!(!group.exit(old).await.success());
    let begun = [("Batch", Some(matchpoint + 1), 1), ("RollbackStart", Some(matchpoint), 0)];
    assert_eq!(story(&group.dump(old).await), begun);
    assert!(group.dump_text(old).await.contains("unfinished"));

    group.start(old);
    finish(&mut group, readers).await;
    group.logged_with(old, Mark::Recovered, &format!("finished the rollback to VLSN {matchpoint}")).await;
    assert_eq!(story(&group.dump(old).await), [begun[0], begun[1], ("RollbackEnd", None, 0)]);
}

/// It takes five nodes: with three, what a new master gives one replica is committed.
#[tokio::test(flavor = "multi_thread")]
async fn a_second_rollback_encloses_the_first() {
    let mut group = Group::undisturbed(5).await.proxied().await.started().await;
    let readers = watch_for_stranded_keys(&group);
    group.client().put(put("before", "old")).await.unwrap();
    let base = group.settled().await.last_vlsn.unwrap();
    let a = group.master().await;
    let [b, c, d, e] = group.others(a)[..] else { unreachable!() };

    // Master a gets one entry to b, and a second to nobody.
    [c, d, e].into_iter().for_each(|node| group.proxies[node].set(Passage::Narrow));
    tokio::join!(strand(&group, a, "stranded on two"), async {
        group.status_when(b, "b has the first", |status| status.last_vlsn == Some(base + 1)).await;
        group.proxies[b].set(Passage::Narrow);
        strand(&group, a, "stranded on one").await;
    });

    // Without a and e only b can win. It takes a back one entry, but can commit nothing.
    group.kill(&[e]);
    group.pause(a);
    assert_eq!(group.master_among(&[b, c, d]).await, b);
    group.resume(a);
    group.logged_with(a, Mark::RolledBack, &format!("to VLSN {},", base + 1)).await;
    group.status_when(a, "a has b's first entry", |status| status.last_vlsn == Some(base + 2)).await;

    // The other three move on without either.
    group.pause(a);
    group.kill(&[b]);
    group.start(e);
    group.kv(group.master_among(&[c, d, e]).await).put(put("after", "new")).await.unwrap();
    group.proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    group.resume(a);
    group.start(b);
    group.settled().await;
    group.kill(&[a]);
    group.start(a);
    finish(&mut group, readers).await;

    assert_eq!(
        story(&group.dump(a).await),
        [
            ("Batch", Some(base + 1), 1),
            ("Batch", Some(base + 2), 2),
            ("RollbackStart", Some(base + 1), 1),
            ("RollbackEnd", None, 1),
            ("Blank", Some(base + 2), 1),
            ("RollbackStart", Some(base), 0),
            ("RollbackEnd", None, 0),
        ]
    );
    assert!(group.dump_text(a).await.contains("nested in the one that ends at"));
}
