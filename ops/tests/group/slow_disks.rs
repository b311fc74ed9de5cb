//! Real processes on disks whose syncs are slow, at the default settings. The simulator has the slower cases.
#![cfg(target_os = "linux")]

use matchpoint_engine::Mark;

use crate::harness::*;

/// A library that makes every sync take 200 ms longer, once the file `SWITCH` exists.
const SLOW_SYNCS: &str = r#"
#include <sys/syscall.h>
#include <unistd.h>

static int slowly(long call, int file) {
    if (access(SWITCH, F_OK) == 0) usleep(200000);
    return syscall(call, file);
}
int fsync(int file) { return slowly(SYS_fsync, file); }
int fdatasync(int file) { return slowly(SYS_fdatasync, file); }
"#;

#[tokio::test(flavor = "multi_thread")]
async fn writes_resume_after_the_master_is_killed_on_slow_disks() {
    let mut group = Group::new(3).await;
    let [library, switch] =
        ["slow.so", "slow"].map(|name| group.directory.path().join(name).display().to_string());
    let flags = ["-shared", "-fPIC", "-o", &library, &format!("-DSWITCH={switch:?}"), "-x", "c", "-"];
    run("cc", &flags, SLOW_SYNCS.as_bytes()).await.success();
    group.variables.push(("LD_PRELOAD", library.leak()));
    let mut group = group.started().await;

    std::fs::write(switch, "").unwrap();
    group.put(put("key/before", "")).await;
    for node in group.nodes() {
        group.logged(node, Mark::TimeoutsRaised).await;
    }
    let master = group.master().await;
    group.kill(&[master]);
    group.master_among(&group.others(master)).await;
    group.put(put("key/after", "")).await;
    assert_eq!(group.count("key/").await, 2);
}
