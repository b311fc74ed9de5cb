//! The web console, in headless Chromium.

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and selenium"]
async fn the_console_works_through_a_master_kill_and_the_loss_of_the_quorum() {
    let group = Group::undisturbed(3).await.started().await;
    let pids: Vec<_> = group.nodes().map(|node| group.process(node).0.id().to_string()).collect();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/console_browser.py");
    run("python3", &[script, BINARY, &group.endpoints().join(","), &pids.join(",")], b"").await.success();
}
