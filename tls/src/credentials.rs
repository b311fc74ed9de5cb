//! Loads the CA bundle, the certificate and the key, and reloads them when they change.
//!
//! While a file is unusable, as it is halfway through a replacement, its last usable contents stay in force.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::sync::watch;

use crate::certificate::CertificateInfo;
use crate::{FileError, Files, pem};

const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 24 * 60 * 60);
const NOT_A_NODE: &str =
    "it is not a node's certificate, whose extended key usage names both serverAuth and clientAuth";

/// Who may connect. A certificate that is shown must be trusted in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callers {
    Anyone,
    Certified,
    Nodes,
}

#[derive(Clone)]
pub(crate) struct Trust {
    bundle: Vec<CertificateDer<'static>>,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<WebPkiServerVerifier>,
}

pub(crate) struct Loaded {
    pub trust: Trust,
    identity: Option<Arc<CertifiedKey>>,
    pub client: Arc<ClientConfig>,
    /// Absent without an identity.
    pub server: Option<Arc<ServerConfig>>,
}

/// One end of any number of connections.
pub struct Credentials {
    files: Files,
    pub(crate) callers: Callers,
    pub(crate) loaded: watch::Sender<Arc<Loaded>>,
    /// What was wrong at the last reload. It is locked during one.
    trouble: Mutex<Vec<FileError>>,
}

#[expect(
    deprecated,
    reason = "the other provider adds post-quantum key exchange, and minutes of C to every build"
)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

impl Trust {
    fn new(path: &Path, bundle: Vec<CertificateDer<'static>>, callers: Callers) -> Result<Self, FileError> {
        let unusable = |cause: &dyn ToString| FileError::new(path, cause.to_string());
        let mut roots = RootCertStore::empty();
        bundle.iter().try_for_each(|ca| roots.add(ca.clone())).map_err(|cause| unusable(&cause))?;
        let roots = Arc::new(roots);
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider());
        let clients = if callers == Callers::Anyone { clients.allow_unauthenticated() } else { clients };
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider());
        Ok(Self {
            bundle,
            clients: clients.build().map_err(|cause| unusable(&cause))?,
            servers: servers.build().map_err(|cause| unusable(&cause))?,
        })
    }

    /// `server` is the name that was dialled, or absent for a caller's certificates.
    pub fn judge(&self, chain: &[CertificateDer], server: Option<&ServerName>) -> Result<(), rustls::Error> {
        let Some((own, above)) = chain.split_first() else { return Ok(()) };
        match server {
            Some(name) => self.servers.verify_server_cert(own, above, name, &[], UnixTime::now()).map(drop),
            None => self.clients.verify_client_cert(own, above, UnixTime::now()).map(drop),
        }
    }
}

impl Files {
    fn read_identity(&self, callers: Callers) -> Result<Option<Arc<CertifiedKey>>, FileError> {
        let Some((certificate, key)) = &self.identity else { return Ok(None) };
        let chain = pem::certificates(certificate)?;
        let info =
            CertificateInfo::of(&chain[0]).ok_or_else(|| FileError::new(certificate, "it is malformed"))?;
        if callers == Callers::Nodes && !info.is_node {
            return Err(FileError::new(certificate, NOT_A_NODE));
        }
        match CertifiedKey::from_der(chain, pem::key(key)?, &provider()) {
            Ok(identity) => Ok(Some(identity.into())),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(FileError::new(key, format!("it is not the key of {}", certificate.display())))
            }
            Err(cause) => Err(FileError::new(key, cause)),
        }
    }
}

impl Loaded {
    fn new(trust: Trust, identity: Option<Arc<CertifiedKey>>) -> Self {
        let versions = "ring has suites for them";
        let shown = identity.clone().map(SingleCertAndKey::from);
        let shown = shown.map(Arc::new);
        let client = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let client = client.expect(versions).with_webpki_verifier(trust.servers.clone());
        let mut client = match &shown {
            Some(shown) => client.with_client_cert_resolver(shown.clone()),
            None => client.with_no_client_auth(),
        };
        client.alpn_protocols = vec!["h2".into()];
        client.resumption = Resumption::disabled();
        let server = shown.map(|shown| {
            let server =
                ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
            let server = server.expect(versions).with_client_cert_verifier(trust.clients.clone());
            let mut server = server.with_cert_resolver(shown);
            server.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
            Arc::new(server)
        });
        Self { trust, identity, client: client.into(), server }
    }

    fn chain(&self) -> &[CertificateDer<'static>] {
        self.identity.as_ref().map_or(&[], |identity| &identity.cert)
    }
}

impl Credentials {
    /// Reads the files. `callers` matters only to [`accept`](Self::accept).
    pub fn open(files: Files, callers: Callers) -> Result<Self, FileError> {
        let trust = Trust::new(&files.ca, pem::certificates(&files.ca)?, callers)?;
        let loaded = watch::Sender::new(Loaded::new(trust, files.read_identity(callers)?).into());
        Ok(Self { files, callers, loaded, trouble: Mutex::default() })
    }

    pub(crate) fn current(&self) -> Arc<Loaded> {
        self.loaded.borrow().clone()
    }

    /// Reads the files again, and says whether anything is new. The bundle and the identity each stay as they
    /// were while their files are unusable, as they are halfway through a replacement.
    pub fn reload(&self) -> bool {
        let mut trouble = self.trouble.lock();
        let old = self.current();
        let ca = &self.files.ca;
        let trust = pem::certificates(ca).and_then(|bundle| match bundle == old.trust.bundle {
            true => Ok(old.trust.clone()),
            false => Trust::new(ca, bundle, self.callers),
        });
        let identity = self.files.read_identity(self.callers);
        let errors: Vec<_> =
            trust.as_ref().err().into_iter().chain(identity.as_ref().err()).cloned().collect();
        for error in errors.iter().filter(|error| !trouble.contains(error)) {
            tracing::warn!("tls: {error}; what it held before stays in use");
        }
        *trouble = errors;
        let trust = trust.unwrap_or_else(|_| old.trust.clone());
        let identity = identity.unwrap_or_else(|_| old.identity.clone());
        let is_new = trust.bundle != old.trust.bundle
            || identity.as_ref().is_some_and(|identity| identity.cert != old.chain());
        if is_new {
            self.loaded.send_replace(Loaded::new(trust, identity).into());
        }
        is_new
    }

    /// When this end's own certificate expires.
    pub fn expires_at(&self) -> Option<SystemTime> {
        Some(CertificateInfo::of(self.current().chain().first()?)?.expires_at)
    }

    /// Whether this end's own certificate is for `host`.
    pub fn is_for(&self, host: &str) -> bool {
        let loaded = self.current();
        let own = loaded.chain().first().and_then(|own| ParsedCertificate::try_from(own).ok());
        own.zip(ServerName::try_from(host).ok())
            .is_some_and(|(own, host)| verify_server_name(&own, &host).is_ok())
    }

    /// What an operator should put right, for a port that others reach at `host`.
    pub fn warnings(&self, host: Option<&str>) -> Vec<String> {
        let Some((certificate, key)) = &self.files.identity else { return Vec::new() };
        let (loaded, [certificate, ca]) =
            (self.current(), [certificate, &self.files.ca].map(|path| path.display()));
        let expiry = match self.expires_at().map(|at| at.duration_since(SystemTime::now())) {
            Some(Err(_)) => Some(format!("{certificate} has expired")),
            Some(Ok(left)) if left < EXPIRY_NOTICE => {
                Some(format!("{certificate} expires in {} hours", left.as_secs() / 3600))
            }
            _ => None,
        };
        // A port for clients may well have a certificate from another CA than its callers'.
        let distrust =
            loaded.trust.judge(loaded.chain(), None).err().filter(|_| self.callers == Callers::Nodes);
        let distrust =
            distrust.map(|cause| format!("members with the bundle {ca} refuse {certificate}: {cause}"));
        let misnamed = host
            .filter(|host| !self.is_for(host))
            .map(|host| format!("{certificate} is not for {host}, where others look for it"));
        let is_exposed = std::fs::metadata(key).is_ok_and(|file| file.permissions().mode() & 0o007 != 0);
        let exposed =
            is_exposed.then(|| format!("any user can get at {}; run chmod 600 on it", key.display()));
        [expiry, distrust, misnamed, exposed].into_iter().flatten().collect()
    }
}
