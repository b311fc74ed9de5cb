//! The web console: its files (`assets`), and the calls that its page makes (`keys`, `reports`).
//!
//! The calls are not a stable interface. Each is a POST of a JSON object, because a browser sends `Origin` with
//! every POST, and admission can then refuse other sites' pages. Keys and values travel in base64. Revisions
//! travel as text, since JavaScript's numbers have only 53 bits.

mod assets;
mod keys;
mod reports;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::to_bytes;
use axum::extract::Request;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::Response;
use axum::routing::{get, post};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use matchpoint_client::limits::MAX_VALUE_BYTES;
use matchpoint_client::v1::{Failure, failure};
use serde_json::{Value, json};

use self::assets::ASSETS;
pub(super) use self::reports::Reports;
use super::admin::Accounts;
use super::admission::Clearance;
use super::ports::ClientInfo;
use super::shared::http::json_response;
use super::shared::{Backend, CallContext};
use crate::error::{Error, Kind};
use crate::proto::inquiry::Section;
use crate::txn::Transactions;

const MAX_BODY_BYTES: usize = 2 * MAX_VALUE_BYTES;

pub(super) const CALLS: [(&str, Clearance); 9] = [
    ("/console/api/login", Clearance::Public),
    ("/console/api/group", Clearance::User),
    ("/console/api/files", Clearance::Root),
    ("/console/api/events", Clearance::Root),
    ("/console/api/transactions", Clearance::Root),
    ("/console/api/databases", Clearance::User),
    ("/console/api/keys", Clearance::User),
    ("/console/api/record", Clearance::User),
    ("/console/api/save", Clearance::User),
];

/// The page runs only its own files, and no other page can frame or load anything of it.
const SECURITY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) fn pages() -> impl Iterator<Item = &'static str> {
    ASSETS.iter().map(|(path, ..)| *path)
}

pub(super) fn add_security_headers(headers: &mut HeaderMap) {
    headers.extend(
        SECURITY_HEADERS
            .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
}

pub(super) fn refusal(failure: Failure) -> Response {
    use failure::Code::*;
    let status = match failure.code() {
        Unauthenticated => StatusCode::UNAUTHORIZED,
        Denied => StatusCode::FORBIDDEN,
        Conflict | Locked | Deadlock => StatusCode::CONFLICT,
        NotFound => StatusCode::NOT_FOUND,
        Unavailable | OutcomeUnknown | TimedOut => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    json_response(
        status,
        json!({ "code": failure.code().as_str_name().to_lowercase(), "error": failure.message }),
    )
}

/// The object that a call has sent.
struct Fields(Value);

impl Fields {
    /// Empty if it is absent.
    fn text(&self, name: &str) -> &str {
        self.0[name].as_str().unwrap_or_default()
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.0[name].as_u64().or_else(|| self.text(name).parse().ok())
    }

    fn bytes(&self, name: &str) -> Result<Option<Bytes>, Error> {
        let decoded = match &self.0[name] {
            Value::Null => return Ok(None),
            given => given.as_str().and_then(|text| BASE64_STANDARD.decode(text).ok()),
        };
        Ok(Some(decoded.ok_or_else(|| Kind::Invalid.because(format!("{name} is not in base64")))?.into()))
    }
}

pub(super) struct Console {
    pub backend: Arc<Backend>,
    pub accounts: Arc<Accounts>,
    pub reports: Arc<Reports>,
    pub transactions: Arc<Transactions>,
    pub requires_client_certificates: bool,
}

impl Console {
    pub fn add_to(self, mut router: Router) -> Router {
        for &(path, kind, content) in ASSETS {
            router = router.route(path, get(([(CONTENT_TYPE, kind)], content)));
        }
        let console = Arc::new(self);
        for (path, _) in CALLS {
            let console = console.clone();
            let handler = async move |request: Request| match console.answer(path, request).await {
                Ok(body) => json_response(StatusCode::OK, body),
                Err(failure) => refusal(failure),
            };
            router = router.route(path, post(handler));
        }
        router
    }

    async fn answer(&self, path: &str, request: Request) -> Result<Value, Failure> {
        let call = &self.backend.for_connection(request.extensions().get(), request.extensions().get());
        let source = request.extensions().get::<ClientInfo>().and_then(|client| client.address);
        let body = to_bytes(request.into_body(), MAX_BODY_BYTES).await.ok();
        let fields =
            body.and_then(|body| serde_json::from_slice(&body).ok()).filter(Value::is_object).map(Fields);
        let fields = fields.ok_or_else(|| {
            Kind::Invalid.because(format!("the body is not a JSON object of up to {MAX_BODY_BYTES} bytes"))
        })?;
        Ok(match path.rsplit('/').next().unwrap_or_default() {
            "login" => {
                let token = self.accounts.log_in(source, fields.text("user"), fields.text("password").into());
                json!({ "token": token.await? })
            }
            "group" => {
                self.describe_group(call, Duration::from_secs(fields.number("seconds").unwrap_or(0))).await?
            }
            "files" => {
                self.reports.gather(call, Section::Files, Duration::ZERO, Some(fields.text("node"))).await
            }
            "events" => self.reports.gather(call, Section::Events, Duration::ZERO, None).await,
            "transactions" => self.reports.gather(call, Section::Transactions, Duration::ZERO, None).await,
            "databases" => keys::list_databases(call).await?,
            "keys" => keys::list_keys(call, &fields).await?,
            "record" => keys::show_record(call, &fields).await?,
            "save" => keys::save_record(call, &self.transactions, &fields).await?,
            _ => unreachable!("every call is named here"),
        })
    }

    /// The overview: every member's status with its samples of the last `period`, and who the caller is.
    async fn describe_group(&self, call: &CallContext, period: Duration) -> Result<Value, Error> {
        let caller = &call.authorizer.caller;
        let rules = call.policy.rules().await?;
        let rights = rules.rights(caller)?;
        let mut group = self.reports.gather(call, Section::Standing, period, None).await;
        group["node"] = call.member.name().into();
        group["group_id"] = call.member.group().map(|group| group.to_string()).into();
        group["user"] = caller.name().filter(|_| rules.is_enabled()).into();
        group["is_root"] = rights.user().is_none().into();
        group["is_open"] = (!rules.is_enabled() && !self.requires_client_certificates).into();
        Ok(group)
    }
}
