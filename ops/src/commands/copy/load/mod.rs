//! `load`: writes a file of JSON Lines to a running group, many keys in each transaction. [`pair`] parses a line.

mod pair;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use bytesize::ByteSize;
use matchpoint_client::limits::MAX_KEY_BYTES;
use matchpoint_client::{Batch, Client, DEFAULT_DATABASE, Database, Error, Written};
use serde_json::json;

use self::pair::Pair;
use crate::arguments::Load;
use crate::lines::Lines;
use crate::progress::Progress;
use crate::results::confirm;
use crate::text::counted;

/// A transaction is sent once it reaches either of these. Other writes wait for it, so it is far below
/// a node's limits even when its last pair is the largest.
const TRANSACTION_KEYS: usize = 4096;
const TRANSACTION_BYTES: usize = 1 << 20;

struct Input {
    name: String,
    file: File,
    /// Whether it goes to a database with duplicates.
    duplicates: bool,
}

impl Input {
    fn open(path: Option<PathBuf>) -> anyhow::Result<Self> {
        let (name, file) = match path.filter(|path| path != "-") {
            Some(path) => (path.display().to_string(), File::open(path)),
            None => {
                ensure!(!io::stdin().is_terminal(), "there is nothing to load; name a file, or pipe one in");
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
        };
        Ok(Self {
            file: file.map_err(|error| anyhow!("cannot read {name}: {error}"))?,
            name,
            duplicates: false,
        })
    }

    fn failure(&self, error: io::Error) -> anyhow::Error {
        anyhow!("cannot read {}: {error}", self.name)
    }

    fn lines(&self) -> anyhow::Result<Lines<&File>> {
        Lines::new(&self.file, r#""key_base64" or "value_base64""#).map_err(|error| self.failure(error))
    }

    fn next_pair(&self, lines: &mut Lines<&File>) -> anyhow::Result<Option<Pair>> {
        let parse = |line: String| {
            let pair = pair::parse(&line)?;
            let fits = !self.duplicates || pair.key.len() + pair.value.len() <= MAX_KEY_BYTES;
            ensure!(
                fits,
                "the key and the value are over the limit of {MAX_KEY_BYTES} bytes with duplicates"
            );
            Ok(pair)
        };
        let pair = lines.next().map_err(Into::into).and_then(|line| line.map(parse).transpose());
        pair.map_err(|why| anyhow!("cannot read line {} of {}: {why}", lines.number, self.name))
    }

    /// Reads a regular file through, goes back, and returns its length. Anything else can be read only once.
    fn check(&self) -> anyhow::Result<Option<u64>> {
        let mut file = &self.file;
        let found = file.metadata().map_err(|error| self.failure(error))?;
        if !found.is_file() {
            return Ok(None);
        }
        let start = file.stream_position().map_err(|error| self.failure(error))?;
        let mut progress = Progress::bytes("checking", Some(found.len().saturating_sub(start)));
        let mut lines = self.lines()?;
        while self.next_pair(&mut lines).map_err(|error| anyhow!("{error}. {}", how_far(0)))?.is_some() {
            progress.set(lines.read_bytes);
        }
        file.seek(SeekFrom::Start(start)).map_err(|error| self.failure(error))?;
        Ok(Some(lines.read_bytes))
    }
}

fn how_far(loaded_line: u64) -> String {
    match loaded_line {
        0 => "Nothing is loaded".into(),
        line => format!("Everything up to and including line {line} is loaded"),
    }
}

/// Writes one transaction at a time, so that a key's later line is its later write.
struct Loader {
    client: Client,
    database: Database,
    duplicates: bool,
    /// A later line replaces an earlier one here, so that a revision writes a record only once. With duplicates,
    /// the value is part of what names a record.
    waiting: BTreeMap<(Vec<u8>, Option<Vec<u8>>), Pair>,
    waiting_bytes: usize,
    /// The last line that was added, and the last that is known to be written.
    added_line: u64,
    loaded_line: u64,
    revision: Option<u64>,
}

impl Loader {
    async fn new(client: Client, name: &str) -> anyhow::Result<Self> {
        let listed = match name {
            DEFAULT_DATABASE => Some(false),
            _ => client
                .databases()
                .await?
                .iter()
                .find(|listed| listed.name == name)
                .map(|listed| listed.duplicates),
        };
        Ok(Self {
            duplicates: listed
                .ok_or_else(|| anyhow!("there is no database {name:?}; `matchpoint db create` makes one"))?,
            database: client.database(name),
            client,
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
            added_line: 0,
            loaded_line: 0,
            revision: None,
        })
    }

    async fn add(&mut self, pair: Pair, line: u64) -> anyhow::Result<()> {
        self.waiting_bytes += pair.key.len() + pair.value.len();
        self.waiting.insert((pair.key.clone(), self.duplicates.then(|| pair.value.clone())), pair);
        self.added_line = line;
        if self.waiting.len() >= TRANSACTION_KEYS || self.waiting_bytes >= TRANSACTION_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> anyhow::Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let put = |batch: Batch, Pair { key, value, ttl }| match ttl {
            Some(ttl) => batch.put(&self.database.with_ttl(ttl), key, value),
            None => batch.put(&self.database, key, value),
        };
        let batch = std::mem::take(&mut self.waiting).into_values().fold(Batch::new(), put);
        let written = self.client.apply(batch).await.map_err(|error| self.failure(error))?;
        self.revision = written.map(|Written { revision, .. }| revision);
        (self.loaded_line, self.waiting_bytes) = (self.added_line, 0);
        Ok(())
    }

    /// Keeps the client's error inside, because it decides the exit code.
    fn failure(&self, error: Error) -> anyhow::Error {
        let (first, last) = (self.loaded_line + 1, self.added_line);
        let unless = if matches!(error, Error::Unknown(_)) { ", apart perhaps from those lines" } else { "" };
        let text = match error {
            Error::TooFewAcknowledgements(_) => {
                format!("lines {first} to {last}: {error}. {}", how_far(last))
            }
            _ => format!(
                "cannot write lines {first} to {last}: {error}. {}{unless}",
                how_far(self.loaded_line)
            ),
        };
        anyhow::Error::new(error).context(text)
    }
}

pub async fn run(Load { file, db, writing }: Load) -> anyhow::Result<()> {
    let (client, input) = (writing.client()?, Input::open(file)?);
    let mut loader = Loader::new(client, &db.name).await?;
    let input = Input { duplicates: loader.duplicates, ..input };
    let mut progress = Progress::bytes("loading", input.check()?);
    let (mut lines, mut pairs, mut bytes) = (input.lines()?, 0u64, 0);
    let ending = loop {
        match input.next_pair(&mut lines) {
            Ok(Some(pair)) => {
                pairs += 1;
                bytes += (pair.key.len() + pair.value.len()) as u64;
                loader.add(pair, lines.number).await?;
                progress.set(lines.read_bytes);
            }
            ending => break ending,
        }
    };
    // What precedes a bad line is written too, so that the load can go on from exactly that line.
    loader.flush().await?;
    drop(progress);
    ending.map_err(|error| anyhow!("{error}. {}", how_far(loader.loaded_line)))?;
    if writing.connection.json {
        confirm(json!({ "pairs": pairs, "bytes": bytes, "revision": loader.revision }));
    } else {
        let revision = loader.revision.map_or(String::new(), |last| format!(", up to revision {last}"));
        confirm(format!("loaded {} ({}){revision}", counted(pairs, "pair"), ByteSize(bytes)));
    }
    Ok(())
}
