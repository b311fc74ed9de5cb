//! Every path of the client port, with who may call it.
//!
//! A path that is not in this table reaches no handler. A new gRPC method needs the role root until it is
//! listed in [`CLEARANCES`], so forgetting one does not open it.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::admission::{Clearance, Route, RouteKind};
use super::etcd::gateway;
use super::shared::DESCRIPTOR_POOL;
use super::{console, probes};
use crate::memory::decoded_size::MessageType;
use crate::observe::Method;

/// By the start of the path. The first match counts, and a path with no match needs the role root.
const CLEARANCES: &[(&str, Clearance)] = &[
    ("/etcdserverpb.Auth/Authenticate", Clearance::Public),
    ("/matchpoint.v1.Admin/Health", Clearance::Public),
    ("/etcdserverpb.KV/Compact", Clearance::Root),
    ("/etcdserverpb.KV/", Clearance::User),
    ("/etcdserverpb.Watch/", Clearance::User),
    ("/etcdserverpb.Lease/", Clearance::User),
    ("/v3lockpb.Lock/", Clearance::User),
    ("/v3electionpb.Election/", Clearance::User),
    ("/etcdserverpb.Cluster/MemberList", Clearance::User),
    ("/etcdserverpb.Maintenance/Status", Clearance::User),
    ("/etcdserverpb.Maintenance/Alarm", Clearance::User),
    ("/etcdserverpb.Auth/AuthStatus", Clearance::User),
    ("/etcdserverpb.Auth/UserGet", Clearance::User),
    ("/etcdserverpb.Auth/RoleGet", Clearance::User),
    ("/matchpoint.v1.Store/", Clearance::User),
    ("/matchpoint.v1.Export/", Clearance::User),
    ("/matchpoint.v1.Access/Describe", Clearance::User),
    ("/matchpoint.v1.Admin/Status", Clearance::User),
    ("/matchpoint.v1.Admin/ListMembers", Clearance::User),
];

/// gRPC's standard services, which tell nothing of a group.
const STANDARD_CALLS: [&str; 4] = [
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];

pub(super) static ROUTES: LazyLock<HashMap<String, Route>> = LazyLock::new(|| {
    let route = |path: &str, kind, clearance, is_stream| {
        let call = if matches!(kind, RouteKind::Grpc(_)) { path.rsplit('.').next() } else { None };
        (
            path.to_owned(),
            Route { kind, clearance, is_stream, call: call.unwrap_or(path).into(), method: None },
        )
    };
    let mut routes = HashMap::new();
    for method in DESCRIPTOR_POOL.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
        let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
        let listed = CLEARANCES.iter().find(|(start, _)| path.starts_with(start));
        let clearance = listed.map_or(Clearance::Root, |&(_, clearance)| clearance);
        let kind = RouteKind::Grpc(MessageType::named(method.input().full_name()));
        let (path, route) = route(&path, kind, clearance, method.is_client_streaming());
        let method = Some(Method::new(routes.len(), &method));
        routes.insert(path, Route { method, ..route });
    }
    for (path, call) in gateway::paths() {
        routes.insert(path, Route { kind: RouteKind::Gateway, ..routes[&call].clone() });
    }
    routes.extend(STANDARD_CALLS.map(|path| {
        route(path, RouteKind::Grpc(MessageType::FLAT), Clearance::Public, path.ends_with("Info"))
    }));
    routes.extend(probes::paths().map(|path| route(&path, RouteKind::Probe, Clearance::Public, false)));
    routes.extend([route("/metrics", RouteKind::Metrics, Clearance::Public, false)]);
    routes.extend(console::pages().map(|path| route(path, RouteKind::Page, Clearance::Public, false)));
    routes.extend(console::CALLS.map(|(path, clearance)| route(path, RouteKind::Console, clearance, false)));
    routes
});

/// Every path that the client port answers, for the test that calls them all. It is not a stable interface.
#[doc(hidden)]
pub fn paths() -> impl Iterator<Item = &'static str> {
    ROUTES.keys().map(String::as_str).collect::<std::collections::BTreeSet<_>>().into_iter()
}
