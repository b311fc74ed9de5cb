//! What admission has to know about a path. The table of paths is in `server/routes.rs`.

use crate::memory::decoded_size::MessageType;
use crate::observe::Method;

/// Who may call a route, while authentication is enabled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clearance {
    Public,
    /// Any user. Its permissions on keys are checked later, where the keys are read or written.
    User,
    Root,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RouteKind {
    /// With the type of its requests.
    Grpc(MessageType),
    /// etcd's JSON gateway.
    Gateway,
    /// For a browser.
    Page,
    /// For a scraper.
    Metrics,
    /// A call that the console's page makes.
    Console,
    /// A health check, which is answered under any host name and any load.
    Probe,
}

#[derive(Clone)]
pub(crate) struct Route {
    pub kind: RouteKind,
    pub clearance: Clearance,
    /// Whether the client may go on sending requests.
    pub is_stream: bool,
    /// The label of the route in the metrics.
    pub call: String,
    /// The gRPC method that it leads to, as etcd's metrics name it.
    pub method: Option<Method>,
}
