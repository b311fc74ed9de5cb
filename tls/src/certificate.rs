//! Reads what a certificate says of itself, and puts into words why one is refused. It does not decide trust.

use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::CertificateError;
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;
use x509_parser::public_key::PublicKey;
use x509_parser::x509::X509Version;

use crate::policy::Usage;
use crate::{FileError, pem};

const MIN_RSA_BITS: usize = 2048;
const IS_VERSION_1: &str = "is of X.509 version 1, which cannot name hosts or uses; issue it again with extensions, \
    such as by `openssl x509 -req -extfile` with a subjectAltName, or by `matchpoint certs`";

/// What a certificate says of its subject.
pub struct CertificateInfo {
    /// The subject's common name.
    pub name: Option<String>,
    /// Whether its key usage names both server and client authentication. A node's certificate does, a
    /// client's not.
    pub is_node: bool,
    /// The names and addresses at which it may be dialled.
    pub hosts: Vec<String>,
    /// When the certificate expires.
    pub expires_at: SystemTime,
}

fn host(name: &GeneralName) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.into()),
        GeneralName::IPAddress(bytes) => {
            let address = <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.ok()?.to_string())
        }
        _ => None,
    }
}

impl CertificateInfo {
    /// Reads the first certificate in a PEM file.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::of(&pem::certificates(path)?[0])
            .ok_or_else(|| FileError::new(path, "its certificate is malformed"))
    }

    pub(crate) fn of(certificate: &CertificateDer) -> Option<Self> {
        let (_, parsed) = parse_x509_certificate(certificate).ok()?;
        let name = parsed.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
        let usage = parsed.extended_key_usage().ok().flatten();
        let seconds = parsed.validity().not_after.timestamp().try_into().unwrap_or(0);
        let names = parsed.subject_alternative_name().ok().flatten();
        Some(Self {
            hosts: names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect(),
            name: name.map(String::from),
            is_node: usage.is_some_and(|usage| usage.value.server_auth && usage.value.client_auth),
            expires_at: UNIX_EPOCH.checked_add(Duration::from_secs(seconds))?,
        })
    }
}

pub(crate) fn usage_of(certificate: &CertificateDer) -> Usage {
    let Ok((_, parsed)) = parse_x509_certificate(certificate) else { return Usage::Other };
    match parsed.extended_key_usage() {
        _ if parsed.is_ca() => Usage::Authority,
        Ok(Some(usage)) if usage.value.server_auth && usage.value.client_auth => Usage::Node,
        Ok(None) => Usage::Unstated,
        _ => Usage::Other,
    }
}

pub(crate) fn is_valid_authority(certificate: &CertificateDer, now: UnixTime) -> bool {
    parse_x509_certificate(certificate).is_ok_and(|(_, parsed)| {
        let validity = parsed.validity();
        let seconds = validity.not_before.timestamp()..=validity.not_after.timestamp();
        parsed.is_ca() && seconds.contains(&(now.as_secs() as i64))
    })
}

pub(crate) fn is_for(certificate: &CertificateDer, host: &str) -> bool {
    let parsed = ParsedCertificate::try_from(certificate).ok().zip(ServerName::try_from(host).ok());
    parsed.is_some_and(|(certificate, host)| verify_server_name(&certificate, &host).is_ok())
}

/// Why this end cannot show the certificate at all, and what to do.
pub(crate) fn flaw_of(certificate: &CertificateDer) -> Option<String> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    match parsed.public_key().parsed() {
        _ if parsed.version() != X509Version::V3 => Some(format!("it {IS_VERSION_1}")),
        Ok(PublicKey::RSA(key)) if key.key_size() < MIN_RSA_BITS => Some(format!(
            "its RSA key has {} bits; issue it again for a key of {MIN_RSA_BITS} or more",
            key.key_size()
        )),
        _ => None,
    }
}

/// Why the other end's certificate is refused, and what to do, if rustls does not say so plainly.
pub(crate) fn explain(error: &rustls::Error) -> Option<String> {
    let rustls::Error::InvalidCertificate(cause) = error else { return None };
    let what = match cause {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => "is not from a CA in the bundle",
        CertificateError::UnsupportedSignatureAlgorithmContext { .. } => {
            "is signed by a method that is not accepted, such as SHA-1; issue it again with SHA-256"
        }
        // rustls passes these on from its verifier with no type of their own.
        CertificateError::Other(other) => match format!("{:?}", other.0).as_str() {
            "UnsupportedCertVersion" => IS_VERSION_1,
            "CaUsedAsEndEntity" => {
                "is a CA's, and is expired or not itself in the bundle; add it, or issue one that is no CA's"
            }
            _ => return None,
        },
        _ => return None,
    };
    Some(format!("its certificate {what}"))
}
