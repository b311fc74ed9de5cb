//! A backup's manifest. It is written last, so a directory without a valid one is not a backup.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{anyhow, bail};
use matchpoint_engine::{View, file_name};
use matchpoint_vlsn::{FileNumber, GroupId, NodeId};
use serde_json::{Value, json};

use super::LOG;
use super::destination::create_private;
use super::findings::Finding;
use crate::progress::Progress;

pub const MANIFEST: &str = "backup.manifest";
/// The manifest's name until it is durable.
pub const DRAFT: &str = "backup.manifest.new";
pub const LOG_MANIFEST: &str = "log/manifest";

const FORMAT_VERSION: u64 = 1;
/// Enough for a million files.
const MAX_BYTES: u64 = 80 << 20;
const READ_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub group: GroupId,
    /// The node that the files come from.
    pub node: NodeId,
    pub name: String,
    pub revision: u64,
    pub vlsn: u64,
    /// When the backup began, as RFC 3339.
    pub time: String,
    pub files: Vec<Listed>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// The path within the backup's directory.
    pub path: String,
    pub bytes: u64,
    pub checksum: u32,
}

pub fn log_path(file: FileNumber) -> String {
    format!("{LOG}/{}", file_name(file))
}

impl Listed {
    /// Reads a file whole, and tells `progress` how many more bytes are done.
    pub fn measure(directory: &Path, path: &str, mut progress: impl FnMut(u64)) -> io::Result<Self> {
        let (mut file, mut buffer) = (open_regular(&directory.join(path))?, vec![0; READ_BYTES]);
        let (mut hasher, mut bytes) = (crc32fast::Hasher::new(), 0);
        while let count @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
            bytes += count as u64;
            progress(count as u64);
        }
        Ok(Self { path: path.into(), bytes, checksum: hasher.finalize() })
    }

    /// `None` unless it is a log file.
    pub fn number(&self) -> Option<FileNumber> {
        let number = self.path.strip_prefix(LOG)?.strip_prefix('/')?.strip_suffix(".log")?.parse().ok();
        number.map(FileNumber).filter(|&number| log_path(number) == self.path)
    }

    fn check(&self, directory: &Path, progress: impl FnMut(u64)) -> Option<Finding> {
        let (offset, what) = match Self::measure(directory, &self.path, progress) {
            Ok(found) if found == *self => return None,
            Ok(found) if found.bytes == self.bytes => (None, "its checksum is not the manifest's".into()),
            Ok(Self { bytes, .. }) => {
                (Some(bytes.min(self.bytes)), format!("it has {bytes} bytes, but had {}", self.bytes))
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => (Some(0), "the file is missing".into()),
            Err(error) => (None, format!("cannot read it: {error}")),
        };
        Some(Finding::new(&directory.join(&self.path), offset, what))
    }
}

/// A pipe or a device in a file's place might never end.
fn open_regular(path: &Path) -> io::Result<File> {
    if fs::metadata(path)?.is_file() { File::open(path) } else { Err(io::Error::other("it is not a file")) }
}

fn seal(body: &[u8]) -> String {
    format!("{}\n", json!({ "crc32": crc32fast::hash(body) }))
}

impl Manifest {
    pub fn total_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    fn encode(&self) -> String {
        let heading = json!({
            "format": FORMAT_VERSION,
            "group_id": self.group.to_string(),
            "node_id": self.node.to_string(),
            "name": self.name,
            "revision": self.revision,
            "vlsn": self.vlsn,
            "time": self.time,
        });
        let line = |file: &Listed| json!({ "path": file.path, "bytes": file.bytes, "crc32": file.checksum });
        let lines = std::iter::once(heading).chain(self.files.iter().map(line));
        let body: String = lines.map(|line| line.to_string() + "\n").collect();
        let seal = seal(body.as_bytes());
        body + &seal
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let unended = bytes.strip_suffix(b"\n").unwrap_or(bytes);
        let last_start = unended.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let (body, last) = bytes.split_at(last_start);
        if last != seal(body).as_bytes() {
            return Err("its checksum does not match".into());
        }
        let lines: Result<Vec<Value>, _> = serde_json::Deserializer::from_slice(body).into_iter().collect();
        let lines = lines.unwrap_or_default();
        match lines.first().and_then(|heading| heading["format"].as_u64()) {
            Some(found) if found > FORMAT_VERSION => Err(format!(
                "it has format version {found}, but this release reads up to version {FORMAT_VERSION}"
            )),
            _ => Self::from_lines(&lines).ok_or_else(|| "its lines are not those of a manifest".into()),
        }
    }

    fn from_lines(lines: &[Value]) -> Option<Self> {
        let (heading, files) = lines.split_first()?;
        let id = |field: &str| u64::from_str_radix(heading[field].as_str()?, 16).ok();
        let number = |value: &Value| u32::try_from(value.as_u64()?).ok();
        let listed = |line: &Value| {
            let (path, bytes) = (line["path"].as_str()?.into(), number(&line["bytes"])?.into());
            let file = Listed { path, bytes, checksum: number(&line["crc32"])? };
            // No path leads out of the backup.
            (file.number().is_some() || file.path == LOG_MANIFEST).then_some(file)
        };
        Some(Self {
            group: GroupId(id("group_id")?),
            node: NodeId(id("node_id")?),
            name: heading["name"].as_str()?.into(),
            revision: heading["revision"].as_u64()?,
            vlsn: heading["vlsn"].as_u64()?,
            time: heading["time"].as_str()?.into(),
            files: files.iter().map(listed).collect::<Option<_>>()?,
        })
    }

    /// Makes the directory a backup, durably.
    pub fn write(&self, directory: &Path) -> io::Result<()> {
        let draft = directory.join(DRAFT);
        let mut file = create_private(&draft)?;
        file.write_all(self.encode().as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, directory.join(MANIFEST))?;
        File::open(directory)?.sync_all()
    }

    pub fn read(directory: &Path) -> Result<Self, Finding> {
        let (path, mut bytes) = (directory.join(MANIFEST), Vec::new());
        let decoded = match open_regular(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
        {
            Ok(_) => Self::decode(&bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err("the file is missing".into()),
            Err(error) => Err(format!("cannot read it: {error}")),
        };
        decoded.map_err(|what| Finding::new(&path, None, what))
    }

    /// Compares each file with its size and checksum, as the result is read.
    pub fn check_files(&self, directory: &Path) -> impl Iterator<Item = Finding> {
        let mut progress = Progress::bytes("checking", Some(self.total_bytes()));
        self.files.iter().filter_map(move |file| file.check(directory, |bytes| progress.add(bytes)))
    }

    /// `log/manifest` ends in its own CRC-32, so every valid one has the same checksum here. This shows
    /// that it is the right one.
    pub fn check_view(&self, directory: &Path, view: &View) -> Option<Finding> {
        let applied = view.applied();
        let is_same =
            (applied.revision, applied.entry.map(|id| id.vlsn.0)) == (self.revision, Some(self.vlsn));
        let what = || format!("it leads to another checkpoint than that of revision {}", self.revision);
        (!is_same).then(|| Finding::new(&directory.join(LOG_MANIFEST), None, what()))
    }

    /// Reads the manifest of a backup whose files all match it.
    pub fn read_checked(directory: &Path) -> anyhow::Result<Self> {
        let shown = directory.display();
        let manifest = Self::read(directory).map_err(|finding| {
            anyhow!(
                "{shown} is not a backup, as it has no valid manifest ({finding}); give a directory that \
                 `matchpoint backup` completed"
            )
        })?;
        if let Some(finding) = manifest.check_files(directory).next() {
            bail!("backup {shown} is damaged ({finding}); use another, and see `matchpoint verify` for more");
        }
        Ok(manifest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbage_under_a_right_checksum_is_refused_or_read() {
        let files =
            [1, 2].map(|file| Listed { path: log_path(FileNumber(file)), bytes: 100, checksum: 7 }).into();
        let (group, node, name, time) = (GroupId(1), NodeId(2), "n1".into(), "2026-01-01T00:00:00Z".into());
        let text = Manifest { group, node, name, revision: 3, vlsn: 4, time, files }.encode();
        let body = &text[..=text.trim_end().rfind('\n').unwrap()];
        matchpoint_engine::feed_garbage!(&[body.into()], |body| {
            Manifest::decode(&[body, seal(body).as_bytes()].concat())
                .map(|manifest| manifest.total_bytes())
                .is_ok()
        });
    }
}
