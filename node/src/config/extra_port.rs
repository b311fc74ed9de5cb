//! The addresses at which a node listens beside its two main ones.

/// One more address to listen at.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExtraPort {
    /// `HOST:PORT`, or `unix:PATH` for a unix socket.
    pub address: String,
    /// Who connects there.
    pub audience: Audience,
    /// It has no TLS, even if the main port of its audience has.
    pub is_plain: bool,
}

/// Who connects to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Audience {
    /// As at [`Config::listen`](super::Config::listen).
    Clients,
    /// Load balancers and scrapers. They get `/health`, `/livez`, `/readyz`, `/version` and `/metrics`, and no more.
    Probes,
    /// As at [`Config::peer_listen`](super::Config::peer_listen).
    Peers,
}

impl ExtraPort {
    /// A port with the TLS of its audience's main port. For probes, that is the client port.
    pub fn new(address: impl Into<String>, audience: Audience) -> Self {
        Self { address: address.into(), audience, is_plain: false }
    }

    /// The same port without TLS.
    pub fn plain(self) -> Self {
        Self { is_plain: true, ..self }
    }
}
