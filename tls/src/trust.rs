//! Decides whether the other end's certificate is trusted.
//!
//! rustls verifies the chain. It refuses a certificate that is marked as a CA, as a self-signed one usually is. So
//! one that is itself in the bundle is trusted here, for as long as it is valid.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use crate::{Callers, FileError, Policy, certificate};

#[derive(Debug)]
pub(crate) struct Trust {
    pub bundle: Vec<CertificateDer<'static>>,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<WebPkiServerVerifier>,
    verifies_nobody: bool,
}

impl Trust {
    pub fn new(
        path: &Path,
        bundle: Vec<CertificateDer<'static>>,
        callers: Callers,
        policy: &Policy,
    ) -> Result<Arc<Self>, FileError> {
        let unusable = |cause: &dyn ToString| FileError::new(path, cause.to_string());
        let mut roots = RootCertStore::empty();
        bundle.iter().try_for_each(|ca| roots.add(ca.clone())).map_err(|cause| unusable(&cause))?;
        let roots = Arc::new(roots);
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), policy.provider());
        let clients = if callers == Callers::Anyone { clients.allow_unauthenticated() } else { clients };
        let servers = WebPkiServerVerifier::builder_with_provider(roots, policy.provider());
        Ok(Arc::new(Self {
            bundle,
            clients: clients.build().map_err(|cause| unusable(&cause))?,
            servers: servers.build().map_err(|cause| unusable(&cause))?,
            verifies_nobody: policy.verifies_nobody,
        }))
    }

    /// `server` is the name that was dialled, or absent for a caller's certificates.
    pub fn judge(&self, chain: &[CertificateDer], server: Option<&ServerName>) -> Result<(), Error> {
        let Some((own, above)) = chain.split_first() else { return Ok(()) };
        match server {
            Some(name) => self.verify_server_cert(own, above, name, &[], UnixTime::now()).map(drop),
            None => self.verify_client_cert(own, above, UnixTime::now()).map(drop),
        }
    }

    /// Whether it verifies callers, and would take this one.
    pub fn trusts_caller(&self, chain: &[CertificateDer]) -> bool {
        !self.verifies_nobody && self.judge(chain, None).is_ok()
    }

    fn is_pinned(&self, own: &CertificateDer, now: UnixTime) -> bool {
        self.bundle.iter().any(|ca| ca == own) && certificate::is_valid_authority(own, now)
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        above: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.verifies_nobody {
            Ok(ServerCertVerified::assertion())
        } else if self.is_pinned(own, now) {
            verify_server_name(&ParsedCertificate::try_from(own)?, name)
                .map(|()| ServerCertVerified::assertion())
        } else {
            self.servers.verify_server_cert(own, above, name, ocsp, now)
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.servers.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.servers.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.servers.supported_verify_schemes()
    }
}

impl ClientCertVerifier for Trust {
    fn offer_client_auth(&self) -> bool {
        !self.verifies_nobody
    }

    fn client_auth_mandatory(&self) -> bool {
        !self.verifies_nobody && self.clients.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.clients.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        above: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.is_pinned(own, now) {
            return Ok(ClientCertVerified::assertion());
        }
        self.clients.verify_client_cert(own, above, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.clients.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.clients.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.clients.supported_verify_schemes()
    }
}
