//! Small helpers for the routes that speak plain HTTP.

use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(crate) fn json_response(status: StatusCode, body: Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

/// gRPC writes a time-out as up to eight digits and a unit. Anything else is ignored.
pub(crate) fn parse_timeout(header: &HeaderValue) -> Option<Duration> {
    let (unit, digits) = header.as_bytes().split_last().filter(|(_, digits)| digits.len() <= 8)?;
    let unit = match unit {
        b'H' => Duration::from_secs(60 * 60),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * std::str::from_utf8(digits).ok()?.parse::<u32>().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_out_has_up_to_eight_digits_and_a_unit() {
        let parse = |text| parse_timeout(&HeaderValue::from_static(text)).map(|limit| limit.as_nanos());
        assert_eq!(["3n", "3u", "3m"].map(parse), [3, 3000, 3_000_000].map(Some));
        assert_eq!(
            ["3S", "3M", "99999999H"].map(parse),
            [3, 180, 359_999_996_400].map(|s| Some(s * 1_000_000_000))
        );
        assert_eq!(["", "S", "3", "3s", "-3S", "100000000n"].map(parse), [None; 6]);
    }
}
