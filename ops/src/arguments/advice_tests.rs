//! Every command that a message advises must exist, since its reader is in trouble already.

use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap::error::ErrorKind;

use super::Arguments;

/// The files that messages come from: the crates' sources, the console and the alert rules.
fn sources(path: &Path, found: &mut Vec<PathBuf>) {
    let name = path.file_name().unwrap().to_string_lossy();
    if name.starts_with('.') || name == "target" || name.contains("tests") {
        return;
    }
    if path.is_dir() {
        std::fs::read_dir(path).unwrap().for_each(|entry| sources(&entry.unwrap().path(), found));
    } else if [".rs", ".js", ".yaml"].iter().any(|ending| name.ends_with(ending)) {
        found.push(path.into());
    }
}

/// The commands between backticks in `source`, without the program's name. A message may leave that out.
fn advised_commands(source: &str) -> Vec<Vec<String>> {
    let program = Arguments::command();
    let mut commands = Vec::new();
    // A string goes on after a backslash at the end of a line.
    for line in source.replace("\\\n", " ").lines() {
        let is_comment = line.trim_start().starts_with("//");
        for quoted in line.split('`').skip(1).step_by(2) {
            let words: Vec<_> = quoted.split_whitespace().map(String::from).collect();
            match words.first().map(String::as_str) {
                Some("matchpoint") => commands.push(words[1..].to_vec()),
                Some(first) if !is_comment && program.find_subcommand(first).is_some() => {
                    commands.push(words)
                }
                _ => {}
            }
        }
    }
    commands
}

/// Advice leaves out values or has placeholders for them, so only an unknown command or flag is an error.
fn check(words: &[String]) -> Result<(), String> {
    let words = std::iter::once("matchpoint").chain(words.iter().map(String::as_str));
    match Arguments::command().try_get_matches_from(words) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidSubcommand | ErrorKind::UnknownArgument) => {
            Err(error.to_string())
        }
        _ => Ok(()),
    }
}

#[test]
fn every_command_that_a_message_advises_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut files = Vec::new();
    std::fs::read_dir(root).unwrap().for_each(|entry| sources(&entry.unwrap().path(), &mut files));
    let mut seen = Vec::new();
    for file in files {
        for words in advised_commands(&std::fs::read_to_string(&file).unwrap()) {
            check(&words).unwrap_or_else(|error| panic!("{} advises {words:?}: {error}", file.display()));
            seen.push(words.join(" "));
        }
    }
    for expected in ["compact", "auth enable", "member list"] {
        assert!(seen.iter().any(|command| command == expected), "{expected} is not among {seen:?}");
    }
}

#[test]
fn advice_with_an_unknown_command_or_flag_is_caught() {
    let source =
        "\"run `matchpoint shrink`, `member evict` or `matchpoint \\\n  compact --hard`, not `ls -l`\"";
    let commands = advised_commands(source);
    assert_eq!(commands.len(), 3);
    assert!(commands.iter().all(|words| check(words).is_err()), "{commands:?}");
}
