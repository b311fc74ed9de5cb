//! Reads PEM files, however an editor or a shell has saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::FileError;

/// Room for a system's whole bundle.
const MAX_BYTES: u64 = 4 << 20;
/// The first bytes of nearly every certificate or key in DER.
const DER_STARTS: [[u8; 2]; 2] = [[0x30, 0x81], [0x30, 0x82]];

/// The file as UTF-8, with LF and without indentation, blank lines or byte-order marks.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| FileError::new(path, cause))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(FileError::new(path, format!("it is over the limit of {MAX_BYTES} bytes")));
    } else if DER_STARTS.iter().any(|start| bytes.starts_with(start)) {
        return Err(FileError::new(path, "it is in DER or PKCS #12; convert it to PEM"));
    }
    // PEM is ASCII, so UTF-16 and UTF-32 differ from it only by their zeros and their marks.
    let text: String = bytes.into_iter().filter(|byte| (1..0x80).contains(byte)).map(char::from).collect();
    // Joining two files of which the first lacks its last line break puts two markers on one line.
    let text = text.replace("----------", "-----\n-----");
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    Ok(lines.flat_map(|line| [line, "\n"]).collect())
}

/// The PEM library's errors quote the file, which may hold a key. So they are replaced.
fn broken(path: &Path) -> FileError {
    FileError::new(path, "it is cut short, or a PEM block in it is malformed")
}

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    Some(all.map_err(|_| broken(path))?)
        .filter(|all| !all.is_empty())
        .ok_or_else(|| FileError::new(path, "it has no line -----BEGIN CERTIFICATE-----"))
}

pub(crate) fn key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    let text = read_text(path)?;
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(FileError::new(path, "the key has a passphrase; remove it with `openssl pkey`"));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => FileError::new(path, "it has no line -----BEGIN PRIVATE KEY-----"),
        _ => broken(path),
    })
}
