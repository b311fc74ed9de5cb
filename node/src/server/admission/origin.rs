//! Keeps other people's web pages out.
//!
//! A browser lets any page send requests to any address, with the user's client certificate, and says which page
//! it was. A page can also have its own name resolve to a node, and then passes for the node's own. So a
//! browser must reach the node under a name that the node knows, and an address needs no name.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderValue, Request};
use matchpoint_tls::host_of;
use tonic::Status;

use crate::server::ports::Security;

impl Security {
    fn knows(&self, authority: &str) -> bool {
        let host = host_of(authority).trim_end_matches('.');
        host.parse::<IpAddr>().is_ok()
            || self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
            || self.clients.as_ref().is_some_and(|tls| tls.is_for(host))
    }

    /// A browser names the page in every request but a GET, so a program needs no known name unless `is_page`.
    pub(super) fn check_site<B>(&self, request: &Request<B>, is_page: bool) -> Result<(), Status> {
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
        } else if !self.knows(authority) {
            return Err(Status::permission_denied(
                "the node does not go by this host name; use its address, or add the name to --allowed-hosts",
            ));
        }
        Ok(())
    }
}
