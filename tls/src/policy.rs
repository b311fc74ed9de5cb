//! What a port asks of a caller beyond a trusted certificate, and which versions and ciphers it speaks.
//!
//! Whoever is admitted to the peer port can read and change all the data. So a certificate has to show that it is a
//! node's, and not a client's. It can in three ways:
//!
//! | The certificate | Is a node's if |
//! |---|---|
//! | Has both serverAuth and clientAuth | Always. A client's has only clientAuth |
//! | Has any extended key usage | It has one of the allowed names |
//! | Has no extended key usage, or is itself a CA in the bundle | The client port does not trust it, or the operator has accepted that it does |

use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::crypto::CryptoProvider;
#[cfg(feature = "aws-lc")]
use rustls::crypto::aws_lc_rs::default_provider;
#[cfg(not(feature = "aws-lc"))]
#[allow(
    deprecated,
    reason = "programs that use the released libraries rely on this being the only provider"
)]
use rustls::crypto::ring::default_provider;
use rustls::version::{TLS12, TLS13};

use crate::certificate::CertificateInfo;

const LACKS_USAGE: &str = "it is not a node's certificate, whose extended key usage names both serverAuth and \
    clientAuth. One without it needs a CA that the client port does not trust (--peer-tls-ca), or a name in \
    --peer-allowed-names";
const IS_FOR_CLIENTS: &str = "it is not a node's certificate, whose extended key usage names both serverAuth and \
    clientAuth. Any other needs a name in --peer-allowed-names";
const IS_SHARED: &str = "the clients use this certificate too, so each could pose as a member. Give the members \
    their own (`matchpoint certs` makes them), or accept that with --peer-allow-shared-cert";

/// A version of TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    Tls12,
    Tls13,
}

/// The default adds nothing to [`Callers`](crate::Callers).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Policy {
    /// Unless empty, a caller's certificate must have one of these common names, or be for one of `allowed_hosts`.
    pub allowed_names: Vec<String>,
    pub allowed_hosts: Vec<String>,
    /// Admits a node whose certificate the clients use too.
    pub allows_shared_certificate: bool,
    /// A caller's common name is not passed on, and so logs nobody in.
    pub hides_names: bool,
    /// No caller is asked for a certificate, and no server's is verified. Connections are encrypted, and no more.
    pub verifies_nobody: bool,
    /// The only version that is spoken, if not both.
    pub only_version: Option<Version>,
    /// Unless empty, the only cipher suites of TLS 1.2 that are used, by their standard names.
    pub cipher_suites: Vec<String>,
}

impl Policy {
    pub(crate) fn provider(&self) -> Arc<CryptoProvider> {
        #[allow(deprecated, reason = "as at its import")]
        let mut provider = default_provider();
        provider.cipher_suites.retain(|suite| {
            // Go also knows the suites with ChaCha20 by their names without the hash.
            let is_it = |name: &String| {
                suite.suite().as_str().is_some_and(|own| own == name || own == format!("{name}_SHA256"))
            };
            suite.version() == &TLS13 || self.cipher_suites.is_empty() || self.cipher_suites.iter().any(is_it)
        });
        provider.into()
    }

    pub(crate) fn versions(&self) -> Vec<&'static SupportedProtocolVersion> {
        match self.only_version {
            None => vec![&TLS13, &TLS12],
            Some(Version::Tls12) => vec![&TLS12],
            Some(Version::Tls13) => vec![&TLS13],
        }
    }

    fn has_lists(&self) -> bool {
        !self.allowed_names.is_empty() || !self.allowed_hosts.is_empty()
    }

    /// Refuses a trusted certificate that lacks an allowed name.
    pub(crate) fn check_name(
        &self,
        info: &CertificateInfo,
        is_for: impl Fn(&str) -> bool,
    ) -> Result<(), String> {
        let is_listed = info.name.as_ref().is_some_and(|name| self.allowed_names.contains(name))
            || self.allowed_hosts.iter().any(|host| is_for(host));
        if self.has_lists() && !is_listed {
            return Err(format!(
                "the certificate of {:?} has none of the allowed names",
                info.name.as_deref().unwrap_or("")
            ));
        }
        Ok(())
    }

    /// Refuses a certificate that has passed [`check_name`](Self::check_name), unless it is a node's.
    pub(crate) fn check_node(
        &self,
        certificate: Usage,
        is_trusted_for_clients: bool,
    ) -> Result<(), &'static str> {
        match certificate {
            Usage::Authority if is_trusted_for_clients && !self.allows_shared_certificate => Err(IS_SHARED),
            Usage::Authority | Usage::Node => Ok(()),
            Usage::Unstated if !is_trusted_for_clients => Ok(()),
            Usage::Unstated if self.allows_shared_certificate => Ok(()),
            _ if self.has_lists() => Ok(()),
            Usage::Unstated => Err(LACKS_USAGE),
            Usage::Other => Err(IS_FOR_CLIENTS),
        }
    }
}

/// What a certificate says that it is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Usage {
    Authority,
    Node,
    Unstated,
    Other,
}
