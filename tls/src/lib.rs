//! TLS from PEM files that may change while a program runs.
//!
//! [`Credentials`] accepts and makes connections. Removing a CA from the bundle must also end the connections
//! that relied on it. So when the bundle changes, the peer of every open connection is verified again, and a
//! connection whose peer is no longer trusted is broken. No session is ever resumed, because resuming skips
//! verification.
//!
//! | File | What it holds |
//! |---|---|
//! | `credentials` | Loads and reloads the files |
//! | `trust` | Which certificates are trusted |
//! | `policy` | Which of the trusted callers are admitted, and by which versions and ciphers |
//! | `handshake` | Accepts and makes a connection |
//! | `stream` | An open connection, which ends when its peer is no longer trusted |
//! | `certificate`, `pem` | Parsing |

mod certificate;
mod credentials;
mod handshake;
mod pem;
mod policy;
mod stream;
mod trust;

use std::path::PathBuf;

#[doc(hidden)]
pub use certificate::{CertificateInfo, CertificateInfo as Holder};
pub use credentials::{Callers, ClientPort, Credentials};
pub use handshake::{NEEDS_TLS, host_of, is_needed_at};
pub use pem::read_text;
#[doc(hidden)]
pub use policy::{Policy, Version};
pub use stream::{Secured, Socket};

/// The PEM files of one end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Files {
    pub(crate) ca: PathBuf,
    /// The certificate, with any intermediate ones after it, and the key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
    /// Takes the place of `identity` when this end calls another.
    pub(crate) caller_identity: Option<(PathBuf, PathBuf)>,
}

impl Files {
    /// Trusts the certificates that any CA in the bundle `ca` has signed.
    pub fn trusting(ca: impl Into<PathBuf>) -> Self {
        Self { ca: ca.into(), identity: None, caller_identity: None }
    }

    /// Shows `certificate` to the other end.
    pub fn with_identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    /// Shows `certificate` to the servers that this end calls, in place of the one that it serves with.
    #[doc(hidden)]
    pub fn with_caller_identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { caller_identity: Some((certificate.into(), key.into())), ..self }
    }
}

/// Why a file cannot be used. It never quotes the file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot use {}: {why}", path.display())]
pub struct FileError {
    path: PathBuf,
    why: String,
}

impl FileError {
    fn new(path: impl Into<PathBuf>, why: impl ToString) -> Self {
        Self { path: path.into(), why: why.to_string() }
    }
}
