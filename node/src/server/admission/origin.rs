//! Keeps other sites' web pages from using the node: cross-site requests and DNS rebinding.
//!
//! A browser lets any page send requests to any address, with the user's client certificate. It names that
//! page in the `Origin` header, so a request from another origin is refused.
//!
//! A page can also make its own host name resolve to a node, and then it has the node's origin. So a browser
//! must reach the node by an IP address, or by a host name that the node knows as its own.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderValue, Request};
use matchpoint_tls::host_of;
use tonic::Status;

use crate::server::ports::Security;

fn is_own_host(security: &Security, authority: &str) -> bool {
    let host = host_of(authority).trim_end_matches('.');
    host.parse::<IpAddr>().is_ok()
        || security.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
        || security.clients.as_ref().is_some_and(|tls| tls.is_for(host))
}

/// A browser sends `Origin` with every request but a GET. So a request without it, for a route that is
/// not a page, comes from a program and may use any host name.
pub(super) fn check_origin<B>(
    security: &Security,
    request: &Request<B>,
    is_page: bool,
) -> Result<(), Status> {
    let text =
        |name| request.headers().get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
    let origin = text(ORIGIN);
    if origin.is_none() && !is_page {
        return Ok(());
    }
    let authority =
        request.uri().authority().map(|authority| authority.as_str()).or(text(HOST)).unwrap_or_default();
    if origin.is_some_and(|origin| origin.split_once("://").is_none_or(|(_, site)| site != authority)) {
        return Err(Status::permission_denied("a web page of another origin may not use this node"));
    } else if !is_own_host(security, authority) {
        return Err(Status::permission_denied(
            "the node does not go by this host name; use its address, or add the name to --allowed-hosts",
        ));
    }
    Ok(())
}
