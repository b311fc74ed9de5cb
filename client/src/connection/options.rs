//! What a caller can say about its connections.

use matchpoint_tls::Files as TlsFiles;

use crate::protocol::etcd::AuthenticateRequest;

/// How a client secures its connections, and who it is.
///
/// ```no_run
/// # use matchpoint_client::{Client, ConnectOptions, Error, TlsFiles};
/// # fn example() -> Result<(), Error> {
/// let options = ConnectOptions::new().tls(TlsFiles::trusting("certs/ca.crt")).user("ada", "secret");
/// let client = Client::with_options(["db1.example:2379", "db2.example:2379"], options)?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ConnectOptions {
    pub(super) tls: Option<TlsFiles>,
    pub(super) account: Option<AuthenticateRequest>,
}

impl ConnectOptions {
    /// No TLS, and no user.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses TLS. The files are read again for each new connection. With an identity and no
    /// [`user`](Self::user), the client is the user whom its certificate's common name names.
    pub fn tls(self, files: TlsFiles) -> Self {
        Self { tls: Some(files), ..self }
    }

    /// Logs in by password, and again whenever its token has ended.
    pub fn user(self, name: impl Into<String>, password: impl Into<String>) -> Self {
        Self { account: Some(AuthenticateRequest { name: name.into(), password: password.into() }), ..self }
    }
}
