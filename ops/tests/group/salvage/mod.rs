//! `salvage`, and the only copy of committed entries that it gets out.

mod damaged;
mod only_copy;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::*;

fn text(path: &Path) -> String {
    path.display().to_string()
}

/// Every file under `directory`, with its bytes.
fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut all = BTreeMap::new();
    for path in std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        match path.is_dir() {
            true => all.extend(files(&path)),
            false => _ = all.insert(path.clone(), std::fs::read(path).unwrap()),
        }
    }
    all
}

/// Also shows that the directories stay as they are.
async fn salvage(dirs: &[PathBuf], to: &Path, flags: &[&str]) -> Output {
    let before: Vec<_> = dirs.iter().map(|dir| files(dir)).collect();
    let mut arguments = vec!["salvage".into(), "--to".into(), text(to)];
    arguments.extend(dirs.iter().map(|dir| text(dir)).chain(flags.iter().map(|flag| flag.to_string())));
    let output = run(BINARY, &arguments, b"").await;
    assert!(dirs.iter().map(|dir| files(dir)).eq(before), "a directory has changed");
    output
}

/// The report of a salvage that has lost something.
#[track_caller]
fn lossy(output: Output, cause: &str) -> Value {
    let report = serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    output.failure(cause);
    report
}

/// The keys that a group restored from `backup` serves.
async fn restored_keys(backup: &Path) -> Vec<String> {
    run(BINARY, &["verify", &text(backup)], b"").await.success();
    let group = Group::idle(1);
    run(BINARY, &["restore", &text(backup), "--name", "n1", "--data-dir", &text(&group.data(0))], b"")
        .await
        .success();
    let pairs = group.started().await.contents(0).await;
    pairs.iter().map(|pair| pair.key.escape_ascii().to_string()).collect()
}
