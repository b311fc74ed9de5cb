//! The web console: its files, and the calls that its page makes. Those are not a stable interface.
//!
//! Each call is a POST of a JSON object, so a browser always says which page has made it. Keys and values travel
//! in base64, and revisions as text, since a page's numbers have only 53 bits.

mod assets;
mod keys;
mod reports;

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
pub(crate) use self::reports::Inquiry;
use self::reports::Section;
use super::admission::Clearance;
use super::ports::Visitor;
use super::{Api, reply};
use crate::error::{Error, Kind};

const MAX_BODY_BYTES: usize = 2 * MAX_VALUE_BYTES;

pub(crate) const CALLS: [(&str, Clearance); 9] = [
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
const CONFINEMENT: [(&str, &str); 5] = [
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

pub(crate) fn pages() -> impl Iterator<Item = &'static str> {
    ASSETS.iter().map(|(path, ..)| *path)
}

pub(crate) fn confine(headers: &mut HeaderMap) {
    headers.extend(
        CONFINEMENT.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
}

pub(crate) fn add_routes(router: Router, api: &Api) -> Router {
    let serve = |router: Router, &(path, kind, content): &(_, &'static str, &'static str)| {
        router.route(path, get(([(CONTENT_TYPE, kind)], content)))
    };
    CALLS.into_iter().fold(ASSETS.iter().fold(router, serve), |router, (path, _)| {
        let api = api.clone();
        router.route(
            path,
            post(async move |request| {
                call(api, path, request).await.map_or_else(refusal, |body| reply(StatusCode::OK, body))
            }),
        )
    })
}

pub(crate) fn refusal(failure: Failure) -> Response {
    use failure::Code::*;
    let status = match failure.code() {
        Unauthenticated => StatusCode::UNAUTHORIZED,
        Denied => StatusCode::FORBIDDEN,
        Conflict | Locked | Deadlock => StatusCode::CONFLICT,
        NotFound => StatusCode::NOT_FOUND,
        Unavailable | OutcomeUnknown | TimedOut => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    reply(status, json!({ "code": failure.code().as_str_name().to_lowercase(), "error": failure.message }))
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

async fn call(api: Api, path: &str, request: Request) -> Result<Value, Failure> {
    let api = api.acting_for(request.extensions().get().cloned().unwrap_or_default());
    let source = request.extensions().get::<Visitor>().and_then(|visitor| visitor.address);
    let body = to_bytes(request.into_body(), MAX_BODY_BYTES).await.ok();
    let fields =
        body.and_then(|body| serde_json::from_slice(&body).ok()).filter(Value::is_object).map(Fields);
    let fields = fields.ok_or_else(|| {
        Kind::Invalid.because(format!("the body is not a JSON object of up to {MAX_BODY_BYTES} bytes"))
    })?;
    Ok(match path.rsplit('/').next().unwrap_or_default() {
        "login" => {
            json!({ "token": api.log_in(source, fields.text("user"), fields.text("password").into()).await? })
        }
        "group" => api.describe_group(Duration::from_secs(fields.number("seconds").unwrap_or(0))).await?,
        "files" => api.gather(Section::Files, Duration::ZERO, Some(fields.text("node"))).await,
        "events" => api.gather(Section::Events, Duration::ZERO, None).await,
        "transactions" => api.gather(Section::Transactions, Duration::ZERO, None).await,
        "databases" => api.list_databases().await?,
        "keys" => api.list_keys(&fields).await?,
        "record" => api.show_record(&fields).await?,
        "save" => api.save_record(&fields).await?,
        _ => unreachable!("every call is named here"),
    })
}
