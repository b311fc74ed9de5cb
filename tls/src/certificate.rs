//! Reads the names and the expiry time from a certificate. It does not decide trust: rustls does.

use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use crate::{FileError, pem};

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
