//! What a certificate says of its holder. Whether it is trusted is rustls's question.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_parser::parse_x509_certificate;

pub(crate) struct Holder {
    /// The subject's common name.
    pub name: Option<String>,
    /// Whether it is expressly for both ends of a connection. That sets a node's apart from a client's.
    pub is_node: bool,
    pub expires_at: SystemTime,
}

impl Holder {
    pub fn of(certificate: &CertificateDer) -> Option<Self> {
        let (_, parsed) = parse_x509_certificate(certificate).ok()?;
        let name = parsed.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
        let usage = parsed.extended_key_usage().ok().flatten();
        let seconds = parsed.validity().not_after.timestamp().try_into().unwrap_or(0);
        Some(Self {
            name: name.map(String::from),
            is_node: usage.is_some_and(|usage| usage.value.server_auth && usage.value.client_auth),
            expires_at: UNIX_EPOCH.checked_add(Duration::from_secs(seconds))?,
        })
    }
}
