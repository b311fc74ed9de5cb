//! `dump`: one revision of a running group, as JSON Lines.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};
use bytes::Bytes;
use bytesize::ByteSize;
use matchpoint_client::{Client, Error};
use serde_json::{Map, Value, json};
use tempfile::TempPath;

use crate::arguments::Dump;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::text::{counted, insert_bytes, remark};

const BUFFER_BYTES: usize = 256 << 10;

/// Where the lines go.
struct Output {
    name: String,
    file: BufWriter<File>,
    /// The file's temporary name, under which it is removed after a failure, and its final name.
    renaming: Option<(TempPath, PathBuf)>,
    is_stdout: bool,
}

fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Whether the path leads to standard output, as `/dev/stdout` does.
fn names_stdout(path: &Path) -> bool {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    let ours = stdout().and_then(|file| file.metadata()).map(identity);
    path == "-" || fs::metadata(path).is_ok_and(|found| ours.is_ok_and(|ours| ours == identity(found)))
}

fn directory_of(path: &Path) -> &Path {
    path.parent().expect("an absolute path that is no directory has a parent")
}

impl Output {
    fn open(path: Option<PathBuf>) -> anyhow::Result<Self> {
        let path = path.filter(|path| !names_stdout(path));
        let name = path.as_ref().map_or("standard output".into(), |path| path.display().to_string());
        let opened = path.as_deref().map_or_else(|| Ok((stdout()?, None)), Self::create);
        let (file, renaming) = opened.map_err(|error| anyhow!("cannot write {name}: {error}"))?;
        Ok(Self {
            name,
            file: BufWriter::with_capacity(BUFFER_BYTES, file),
            renaming,
            is_stdout: path.is_none(),
        })
    }

    fn create(path: &Path) -> io::Result<(File, Option<(TempPath, PathBuf)>)> {
        // A rename would replace a device or a named pipe, and a link instead of its target.
        let path = match fs::metadata(path) {
            Ok(found) if !found.is_file() => return Ok((File::options().write(true).open(path)?, None)),
            Ok(_) => fs::canonicalize(path)?,
            Err(_) => std::path::absolute(path)?,
        };
        let directory = fs::canonicalize(directory_of(&path))?;
        let partial =
            tempfile::Builder::new().prefix("matchpoint-dump-").suffix(".partial").tempfile_in(directory);
        let (file, partial) = partial?.into_parts();
        Ok((file, Some((partial, path))))
    }

    fn finish(&mut self) -> io::Result<()> {
        self.file.flush()?;
        let Some((partial, path)) = self.renaming.take() else { return Ok(()) };
        self.file.get_ref().sync_all()?;
        partial.persist(&path)?;
        File::open(directory_of(&path))?.sync_all()
    }

    fn failure(&self, error: io::Error) -> anyhow::Error {
        match error.kind() {
            // A reader that has seen enough, as `head` does, is no failure.
            io::ErrorKind::BrokenPipe if self.is_stdout => error.into(),
            _ => anyhow!("cannot write {}: {error}", self.name),
        }
    }
}

struct Summary {
    revision: u64,
    keys: u64,
    /// The size of the keys and values.
    bytes: u64,
}

async fn copy(client: Client, database: &str, prefix: Bytes, output: &mut Output) -> anyhow::Result<Summary> {
    let mut dump = client.dump_database(database, prefix).await?;
    let (mut summary, total) = (Summary { revision: dump.revision, keys: 0, bytes: 0 }, dump.total_keys);
    let mut progress = Progress::keys("dumping", total);
    if output.file.get_ref().is_terminal() {
        progress.hide();
    }
    loop {
        let pairs = match dump.next_pairs().await {
            Ok(Some(pairs)) => pairs,
            Ok(None) => break,
            Err(Error::Unavailable(cause)) => bail!(
                "the dump broke off after {} of {total} keys ({cause}); unless that names a lost value, run it again, \
                 and note that a node ends a dump whose output is not read for 30 s",
                summary.keys
            ),
            Err(error) => return Err(error.into()),
        };
        for pair in pairs {
            let mut object = Map::new();
            insert_bytes(&mut object, "key", &pair.key);
            insert_bytes(&mut object, "value", &pair.value);
            object.extend((pair.ttl_ms > 0).then(|| ("ttl_ms".into(), pair.ttl_ms.into())));
            writeln!(output.file, "{}", Value::from(object)).map_err(|error| output.failure(error))?;
            summary.keys += 1;
            summary.bytes += (pair.key.len() + pair.value.len()) as u64;
        }
        progress.set(summary.keys);
    }
    ensure!(summary.keys == total, "the node promised {total} keys, but sent {}", summary.keys);
    output.finish().map_err(|error| output.failure(error))?;
    Ok(summary)
}

pub async fn run(Dump { file, prefix, db, connection }: Dump) -> anyhow::Result<()> {
    let (client, prefix) = (connection.client()?, prefix.unwrap_or_default().into_vec().into());
    let mut output = Output::open(file)?;
    // Signals are caught only to remove a partial file. A write to a pipe may block, and would not see one.
    let Summary { revision, keys, bytes } = if output.renaming.is_some() {
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            biased;
            () = signals.next() => bail!("the dump was interrupted, so {} is not written", output.name),
            summary = copy(client, &db.name, prefix, &mut output) => summary?,
        }
    } else {
        copy(client, &db.name, prefix, &mut output).await?
    };
    let line = if connection.json {
        json!({ "keys": keys, "bytes": bytes, "revision": revision }).to_string()
    } else {
        format!("dumped {} ({}) at revision {revision}", counted(keys, "key"), ByteSize(bytes))
    };
    if output.is_stdout {
        remark(&line);
        return Ok(());
    }
    Ok(writeln!(io::stdout(), "{line}")?)
}
