//! Salvage of directories that are damaged, of earlier formats, or not fit to be merged.

use std::sync::Arc;

use matchpoint_engine::disk::OsDisk;
use matchpoint_engine::{DatabaseId, Engine, Inspection, View};

use super::*;

const FIRST_FILE: &str = "log/0000000001.log";

/// Flips a bit in every stored copy of `needle`.
fn flip(data: &Path, needle: &str) {
    let mut bytes = std::fs::read(data.join(FIRST_FILE)).unwrap();
    let places: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(needle.as_bytes())).collect();
    assert!(!places.is_empty(), "{needle}");
    places.into_iter().for_each(|at| bytes[at + 1] ^= 1);
    std::fs::write(data.join(FIRST_FILE), bytes).unwrap();
}

async fn with_keys(size: usize, keys: &[&str]) -> Group {
    let group = Group::new(size).await.started().await;
    for key in keys {
        group.put(put(key.to_string(), format!("value of {key}"))).await;
    }
    group.settled().await;
    group
}

fn stored(format: &str) -> (tempfile::TempDir, Vec<PathBuf>) {
    let copy = tempfile::tempdir().unwrap();
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(format), copy.path());
    let dirs = ["n1", "n2", "n3"].map(|name| copy.path().join(name)).into();
    (copy, dirs)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_piece_comes_from_a_sound_copy_and_a_lost_entry_is_never_skipped_unasked() {
    let mut group = with_keys(3, &["a", "b", "c", "d"]).await;
    let dirs: Vec<_> = group.nodes().map(|node| group.data(node)).collect();
    let to = |name: &str| dirs[0].with_file_name(name);
    let running = run(BINARY, &["salvage", &text(&dirs[0]), "--to", &text(&to("whole"))], b"").await;
    running.failure("locked by a running process");
    group.kill(&[0, 1, 2]);
    for (dir, key) in dirs.iter().zip(["b", "c", "d"]) {
        flip(dir, &format!("value of {key}"));
    }
    std::fs::write(dirs[0].join("identity"), "garbage").unwrap();
    std::fs::remove_file(dirs[1].join("log/manifest")).unwrap();
    for dir in &dirs {
        run(BINARY, &["recover", "--yes", &text(dir)], b"").await.failure("matchpoint salvage");
    }
    assert!(salvage(&dirs, &to("whole"), &[]).await.success().contains("4 keys"));
    assert_eq!(restored_keys(&to("whole")).await, ["a", "b", "c", "d"]);

    let report = lossy(salvage(&dirs[1..2], &to("prefix"), &["--json"]).await, "--accept-loss");
    let lost =
        report["lost"].as_array().unwrap().iter().map(|item| format!("{} {}", item["kind"], item["key"]));
    assert_eq!(lost.collect::<Vec<_>>(), [r#""record" "c""#, r#""left_out" "d""#]);
    assert_eq!(restored_keys(&to("prefix")).await, ["a", "b"]);
    salvage(&dirs[1..2], &to("rest"), &["--accept-loss"]).await.failure("lacks the 1 item");
    assert_eq!(restored_keys(&to("rest")).await, ["a", "b", "d"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_is_damaged_everywhere_costs_only_its_key_also_in_files_that_were_set_aside() {
    let mut group = with_keys(1, &["a", "odd\n\u{1b}[2J", "z"]).await;
    group.stop(0).await;
    let (data, to) = (group.data(0), group.directory.path().to_owned());
    flip(&data, "value of odd");
    std::fs::create_dir(data.join("damaged")).unwrap();
    for name in ["log", "identity"] {
        std::fs::rename(data.join(name), data.join("damaged").join(name)).unwrap();
    }
    for (dir, backup) in [(data.join("damaged"), to.join("inner")), (data.clone(), to.join("outer"))] {
        let output = salvage(&[dir], &backup, &[]).await;
        assert!(output.stdout.contains(r#"lost: key "odd\n\u{1b}[2J" of database default"#), "{output:?}");
        output.failure("is written, but lacks the 1 item");
    }
    assert_eq!(restored_keys(&to.join("outer")).await, ["a", "z"]);
}

#[tokio::test]
async fn a_lost_access_policy_yields_no_backup_unless_that_is_accepted() {
    let (copy, dirs) = stored("format-5-users");
    let to = |name: &str| copy.path().join(name);
    dirs[..2].iter().for_each(|dir| flip(dir, "argon2"));
    assert_eq!(salvage(&dirs, &to("whole"), &["--json"]).await.json()["authentication"], true);

    flip(&dirs[2], "argon2");
    let report = lossy(salvage(&dirs, &to("open"), &["--json"]).await, "the access policy");
    assert!(report["backup"].is_null() && !to("open").exists(), "{report}");
    salvage(&dirs, &to("open"), &["--accept-loss"]).await.failure("leaves authentication OFF");
    run(BINARY, &["verify", &text(&to("open"))], b"").await.success();
}

#[tokio::test]
async fn every_stored_format_is_salvaged_as_a_start_would_read_it() {
    let describe = |view: &View| {
        let applied = view.applied();
        let at = (applied.revision, applied.horizon_time_ms);
        let digests = (7..24).map(|id| view.digest_of(DatabaseId(id), at, &[], usize::MAX).unwrap());
        let leases: Vec<_> = view.leases().unwrap().map(Result::unwrap).collect();
        (applied.revision, applied.time_ms, digests.collect::<Vec<_>>(), leases)
    };
    for format in ["format-1", "format-2", "format-3", "format-4", "format-5", "format-5-users"] {
        let (copy, dirs) = stored(format);
        let backups = [copy.path().join("of-all"), copy.path().join("of-one")];
        salvage(&dirs, &backups[0], &[]).await.success();
        salvage(&dirs[1..2], &backups[1], &[]).await.success();
        let (started, _) = Engine::open(Arc::new(OsDisk::new(&dirs[1])), Default::default(), 0).unwrap();
        for backup in backups {
            run(BINARY, &["verify", &text(&backup)], b"").await.success();
            let salvaged = Inspection::open(Arc::new(OsDisk::new(backup))).unwrap().unwrap();
            assert_eq!(describe(&salvaged.view()), describe(&started.view()), "{format}");
        }
    }
}

#[tokio::test]
async fn what_cannot_be_merged_is_refused_with_its_cause() {
    let ((copy, ours), (_other, theirs)) = (stored("format-4"), stored("format-5-users"));
    let to = copy.path().join("backup");
    let mixed = [ours[0].clone(), theirs[0].clone()];
    salvage(&mixed, &to, &[]).await.failure("salvage each group's directories apart");
    std::fs::remove_file(theirs[0].join("identity")).unwrap();
    salvage(&mixed, &to, &[]).await.failure("may be of another group");
    salvage(&[ours[0].join("log")], &to, &[]).await.failure("is not a Matchpoint data directory");
    let empty = tempfile::tempdir().unwrap();
    let with_empty = [ours[0].clone(), empty.path().into()];
    salvage(&with_empty, &to, &[]).await.failure("is not a Matchpoint data directory");
    salvage(&ours, &theirs[1].join("identity"), &[]).await.failure("give a new or empty directory");
    salvage(&ours, &ours[0].join("backup"), &[]).await.failure("must stay as it is");
    salvage(&ours, &theirs[1], &[]).await.failure("is not empty");
    run(BINARY, &["salvage", &text(&to), "--to", &text(&to)], b"").await.failure("cannot read");
    assert_eq!(run(BINARY, &["salvage", "--to", &text(&to)], b"").await.code, Some(2));
    assert!(!to.exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_in_the_middle_of_a_restore_is_recovered_only_by_force() {
    let mut group = with_keys(3, &["a"]).await;
    group.kill(&[0, 1, 2]);
    let data = text(&group.data(0));
    std::fs::create_dir(group.data(0).join("incoming")).unwrap();
    std::fs::copy(group.data(1).join(FIRST_FILE), group.data(0).join("incoming/0000000001.log")).unwrap();
    run(BINARY, &["recover", "--yes", &data], b"").await.failure("receiving a network restore");
    run(BINARY, &["recover", "--yes", "--force", &data], b"").await.success();
}
