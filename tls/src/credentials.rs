//! Loads the CA bundle, the certificate and the key, and reloads them when they change.
//!
//! While a file is unusable, as it is halfway through a replacement, its last usable contents stay in force.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::server::NoServerSessionStorage;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};
use tokio::sync::watch;

use crate::certificate::{self, CertificateInfo};
use crate::policy::Usage;
use crate::trust::Trust;
use crate::{FileError, Files, Policy, pem};

const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Who may connect. A certificate that is shown must be trusted in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callers {
    Anyone,
    Certified,
    Nodes,
}

/// What a peer port knows of its node's client port, and so of the certificates that clients may have.
#[doc(hidden)]
#[non_exhaustive]
pub enum ClientPort {
    /// Any certificate may be a client's.
    Unknown,
    Plain,
    Secured(Arc<Credentials>),
}

/// The certificate that an end shows as a server, and the one that it shows as a caller.
type Identities = Option<[Arc<CertifiedKey>; 2]>;

pub(crate) struct Loaded {
    pub trust: Arc<Trust>,
    identities: Identities,
    pub client: Arc<ClientConfig>,
    /// Absent without an identity.
    pub server: Option<Arc<ServerConfig>>,
}

/// One end of any number of connections.
pub struct Credentials {
    files: Files,
    callers: Callers,
    policy: Policy,
    client_port: ClientPort,
    pub(crate) loaded: watch::Sender<Arc<Loaded>>,
    /// What was wrong at the last reload. It is locked during one.
    trouble: Mutex<Vec<FileError>>,
}

/// A panic cannot leave the other port's credentials half changed, since they are replaced whole.
impl std::panic::UnwindSafe for Credentials {}

fn read_identity(
    (certificate, key): &(PathBuf, PathBuf),
    policy: &Policy,
) -> Result<Arc<CertifiedKey>, FileError> {
    let chain = pem::certificates(certificate)?;
    CertificateInfo::of(&chain[0]).ok_or_else(|| FileError::new(certificate, "it is malformed"))?;
    certificate::flaw_of(&chain[0]).map_or(Ok(()), |flaw| Err(FileError::new(certificate, flaw)))?;
    match CertifiedKey::from_der(chain, pem::key(key)?, &policy.provider()) {
        Ok(identity) => Ok(identity.into()),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(FileError::new(key, format!("it is not the key of {}", certificate.display())))
        }
        Err(rustls::Error::General(_)) => Err(FileError::new(
            key,
            "it is of a kind that is not supported; use RSA, Ed25519, or ECDSA on P-256, P-384 or P-521",
        )),
        Err(cause) => Err(FileError::new(key, cause)),
    }
}

impl Files {
    fn read_identities(&self, policy: &Policy) -> Result<Identities, FileError> {
        let Some(files) = &self.identity else { return Ok(None) };
        let served = read_identity(files, policy)?;
        let shown = self.caller_identity.as_ref().map(|files| read_identity(files, policy)).transpose()?;
        Ok(Some([served.clone(), shown.unwrap_or(served)]))
    }
}

impl Loaded {
    /// Fails if the policy leaves no cipher suite.
    fn new(trust: Arc<Trust>, identities: Identities, policy: &Policy) -> Result<Self, rustls::Error> {
        let shown = |side: usize| Some(Arc::new(SingleCertAndKey::from(identities.as_ref()?[side].clone())));
        let client = ClientConfig::builder_with_provider(policy.provider())
            .with_protocol_versions(&policy.versions())?;
        let client = client.dangerous().with_custom_certificate_verifier(trust.clone());
        let mut client = match shown(1) {
            Some(shown) => client.with_client_cert_resolver(shown),
            None => client.with_no_client_auth(),
        };
        client.alpn_protocols = vec!["h2".into()];
        client.resumption = Resumption::disabled();
        let server = ServerConfig::builder_with_provider(policy.provider())
            .with_protocol_versions(&policy.versions())?;
        let server = shown(0).map(|shown| {
            let mut server = server.with_client_cert_verifier(trust.clone()).with_cert_resolver(shown);
            server.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
            Arc::new(server)
        });
        Ok(Self { trust, identities, client: client.into(), server })
    }

    fn chain(&self) -> &[CertificateDer<'static>] {
        chains(&self.identities)[0]
    }
}

fn chains(identities: &Identities) -> [&[CertificateDer<'static>]; 2] {
    identities.as_ref().map_or([&[]; 2], |both| both.each_ref().map(|identity| &identity.cert[..]))
}

impl Credentials {
    /// Reads the files. `callers` matters only to [`accept`](Self::accept).
    pub fn open(files: Files, callers: Callers) -> Result<Self, FileError> {
        Self::open_with(files, callers, Policy::default(), ClientPort::Unknown)
    }

    /// As [`open`](Self::open). `client_port` matters only to a peer port.
    #[doc(hidden)]
    pub fn open_with(
        files: Files,
        callers: Callers,
        policy: Policy,
        client_port: ClientPort,
    ) -> Result<Self, FileError> {
        let trust = Trust::new(&files.ca, pem::certificates(&files.ca)?, callers, &policy)?;
        let loaded = Loaded::new(trust, files.read_identities(&policy)?, &policy);
        let no_suite =
            "none of the cipher suites is supported; list one with ECDHE, and with AES-GCM or ChaCha20";
        let loaded = watch::Sender::new(loaded.map_err(|_| FileError::new(&files.ca, no_suite))?.into());
        let credentials = Self { files, callers, policy, client_port, loaded, trouble: Mutex::default() };
        credentials.check_own(&credentials.current().identities)?;
        Ok(credentials)
    }

    /// Refuses a certificate with which the other members would not admit this node.
    fn check_own(&self, identities: &Identities) -> Result<(), FileError> {
        let Files { identity, caller_identity, .. } = &self.files;
        match caller_identity.as_ref().or(identity.as_ref()).filter(|_| self.callers == Callers::Nodes) {
            Some((path, _)) => {
                self.check_node(chains(identities)[1]).map_err(|why| FileError::new(path, why))
            }
            None => Ok(()),
        }
    }

    fn is_trusted_for_clients(&self, chain: &[CertificateDer]) -> bool {
        match &self.client_port {
            ClientPort::Unknown => true,
            ClientPort::Plain => false,
            ClientPort::Secured(port) => port.current().trust.trusts_caller(chain),
        }
    }

    fn check_node(&self, chain: &[CertificateDer]) -> Result<(), &'static str> {
        let usage = chain.first().map_or(Usage::Other, certificate::usage_of);
        if self.policy.verifies_nobody {
            Ok(())
        } else {
            self.policy.check_node(usage, self.is_trusted_for_clients(chain))
        }
    }

    /// Decides on a caller whose `chain` is trusted or empty. Returns the name that it has proved.
    pub(crate) fn admit(&self, chain: &[CertificateDer]) -> Result<Option<String>, String> {
        let Some(own) = chain.first() else { return Ok(None) };
        let info = CertificateInfo::of(own).ok_or("its certificate is malformed")?;
        self.policy.check_name(&info, |host| certificate::is_for(own, host))?;
        if self.callers == Callers::Nodes {
            self.check_node(chain)
                .map_err(|why| format!("its certificate is a client's, and not a node's: {why}"))?;
        }
        Ok(info.name.filter(|_| !self.policy.hides_names))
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
            false => Trust::new(ca, bundle, self.callers, &self.policy),
        });
        let identity =
            self.files.read_identities(&self.policy).and_then(|read| self.check_own(&read).map(|()| read));
        let errors: Vec<_> =
            trust.as_ref().err().into_iter().chain(identity.as_ref().err()).cloned().collect();
        for error in errors.iter().filter(|error| !trouble.contains(error)) {
            tracing::warn!("tls: {error}; what it held before stays in use");
        }
        *trouble = errors;
        let trust = trust.unwrap_or_else(|_| old.trust.clone());
        let identity = identity.unwrap_or_else(|_| old.identities.clone());
        let is_new = trust.bundle != old.trust.bundle || chains(&identity) != chains(&old.identities);
        if is_new {
            let loaded = Loaded::new(trust, identity, &self.policy).expect("the policy left a suite before");
            self.loaded.send_replace(loaded.into());
        }
        is_new
    }

    /// When this end's own certificate expires.
    pub fn expires_at(&self) -> Option<SystemTime> {
        Some(CertificateInfo::of(self.current().chain().first()?)?.expires_at)
    }

    /// Whether this end's own certificate is for `host`.
    pub fn is_for(&self, host: &str) -> bool {
        self.current().chain().first().is_some_and(|own| certificate::is_for(own, host))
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
        let (shown, is_peer_port) = (chains(&loaded.identities)[1], self.callers == Callers::Nodes);
        let is_shared = self.policy.allows_shared_certificate
            || shown.first().is_some_and(|own| loaded.trust.bundle.contains(own));
        let distrust = match loaded.trust.judge(shown, None) {
            _ if !is_peer_port => None,
            _ if self.policy.verifies_nobody => Some(
                "members are not verified, so whoever reaches the peer port can read and change everything"
                    .into(),
            ),
            Err(cause) => {
                let cause = certificate::explain(&cause).unwrap_or(cause.to_string());
                Some(format!("members with the bundle {ca} refuse {certificate}: {cause}"))
            }
            Ok(()) => (is_shared && self.is_trusted_for_clients(shown)).then(|| {
                format!(
                    "the clients' certificates pass for {certificate}, so every client could pose as a member"
                )
            }),
        };
        let misnamed = host
            .filter(|host| !self.is_for(host) && !self.policy.verifies_nobody)
            .map(|host| format!("{certificate} is not for {host}, where others look for it"));
        let is_exposed = std::fs::metadata(key).is_ok_and(|file| file.permissions().mode() & 0o007 != 0);
        let exposed =
            is_exposed.then(|| format!("any user can get at {}; run chmod 600 on it", key.display()));
        [expiry, distrust, misnamed, exposed].into_iter().flatten().collect()
    }
}
