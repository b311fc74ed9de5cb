//! The hostile mix against a node that the kernel kills if it passes the formula for its memory.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::*;
use crate::memory::{ARGUMENTS, MIX_CONNECTIONS, most_memory_bytes, run_hostile_mix};

/// The name of a container and of its empty image. Both are removed when this is dropped.
struct Container(String);

impl Drop for Container {
    fn drop(&mut self) {
        for kind in ["container", "image"] {
            _ = Command::new("docker").args([kind, "rm", "--force", &self.0]).output();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker; run `.ci/extended memory`"]
async fn a_node_survives_a_hostile_mix_under_a_hard_cap() {
    let mut group = Group::undisturbed(1).await.with_arguments(&ARGUMENTS);
    let container = Container(format!("matchpoint-memory-cap-{}", std::process::id()));
    let (name, directory) = (&container.0, group.directory.path().display());
    let empty_archive = [0; 1024];
    run("docker", &["import", "-", name], &empty_archive).await.success();

    let cap_bytes = most_memory_bytes(MIX_CONNECTIONS);
    let script = format!(
        r#"#!/bin/sh
exec docker run --name {name} --network host --memory {cap_bytes} --memory-swap {cap_bytes} --user "$(id -u)" \
  -v /lib:/lib:ro -v /lib64:/lib64:ro -v '{BINARY}:/matchpoint:ro' -v '{directory}:{directory}' {name} /matchpoint "$@"
"#
    );
    let wrapper = group.directory.path().join("in-container");
    std::fs::write(&wrapper, script).unwrap();
    std::fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755)).unwrap();
    group.start_binary(0, &wrapper, &[]);
    group.settled().await;

    run_hostile_mix(&group).await;
    let state = ["inspect", "--format", "{{.HostConfig.Memory}} {{.State.Running}}", name];
    assert_eq!(run("docker", &state, b"").await.success(), format!("{cap_bytes} true\n"));
}
