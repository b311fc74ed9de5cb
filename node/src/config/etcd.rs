//! The settings of etcd's API, where etcd's own behaviour is not Matchpoint's default.

use std::time::Duration;

/// How a node answers etcd's clients.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EtcdConfig {
    /// The etcd release that the node says it is, as `MAJOR.MINOR.PATCH`. Clients choose features by it.
    pub version: String,
    /// Refuses a larger write of etcd's API. Matchpoint's own limits hold in any case.
    pub max_request_bytes: Option<usize>,
    /// Refuses a `Txn` with more comparisons, or more operations in one branch.
    pub max_txn_operations: Option<usize>,
    /// With it, a log-in's token ends once it has not been used on this node for so long, and not after 8 hours.
    pub token_idle_limit: Option<Duration>,
    /// If not, a token ends `token_idle_limit` after its log-in, however it is used.
    pub extends_tokens: bool,
    /// Whether the JSON gateway and the console's calls are served.
    pub serves_gateway: bool,
    /// Other sites whose web pages may use the JSON gateway, such as `https://tool.example`. `*` is for all.
    pub allowed_origins: Vec<String>,
    /// Whether `/readyz` overlooks that puts are refused for lack of room.
    pub is_ready_when_full: bool,
}

impl Default for EtcdConfig {
    fn default() -> Self {
        Self {
            version: Self::VERSION.into(),
            max_request_bytes: None,
            max_txn_operations: None,
            token_idle_limit: None,
            extends_tokens: true,
            serves_gateway: true,
            allowed_origins: Vec::new(),
            is_ready_when_full: false,
        }
    }
}

impl EtcdConfig {
    /// The default [`version`](Self::version).
    pub const VERSION: &str = "3.6.5";

    /// The version with a patch number of 0, which is how etcd gives that of its cluster and its files.
    pub(crate) fn cluster_version(&self) -> String {
        format!("{}.0", self.version.rsplit_once('.').map_or(&*self.version, |(minor, _)| minor))
    }
}
