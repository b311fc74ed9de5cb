//! The token that a login gives. No node stores it, so every node can verify it, with or without a quorum.
//!
//! A token names its user and its expiry, and ends with an HMAC. The HMAC also covers the user's password hash,
//! and its key is drawn when authentication is enabled. So changing the password, or disabling authentication,
//! invalidates the token.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use matchpoint_client::limits::MAX_NAME_BYTES;
use ring::hmac;

const VERSION: u8 = 1;
/// Such a token also has the group time of its issue.
const TIMED_VERSION: u8 = 2;
const MAC_BYTES: usize = 32;
const MAX_TEXT_BYTES: usize = 2 * MAX_NAME_BYTES;

#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    /// Of the rules that it was issued under.
    pub revision: u64,
    /// In seconds since 1970.
    pub expires_s: u64,
    /// In group time. It is present if the issuing node lets use extend its tokens.
    pub issued_ms: Option<u64>,
    pub user: &'a str,
    body: &'a [u8],
    pub mac: &'a [u8],
}

fn covered(body: &[u8], password_hash: &str) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body, password_hash.as_bytes()].concat()
}

impl<'a> Token<'a> {
    pub fn issue(
        key: &hmac::Key,
        (user, password_hash): (&str, &str),
        revision: u64,
        expires_s: u64,
        issued_ms: Option<u64>,
    ) -> String {
        let mut bytes = vec![if issued_ms.is_some() { TIMED_VERSION } else { VERSION }];
        bytes.extend([revision, expires_s].into_iter().chain(issued_ms).flat_map(u64::to_le_bytes));
        bytes.extend(user.as_bytes());
        bytes.extend(hmac::sign(key, &covered(&bytes, password_hash)).as_ref());
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// Empty if `text` can be no token.
    pub fn bytes_of(text: &[u8]) -> Bytes {
        let text =
            Some(text.strip_prefix(b"Bearer ").unwrap_or(text)).filter(|text| text.len() <= MAX_TEXT_BYTES);
        text.and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text).ok()).unwrap_or_default().into()
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (body, mac) = bytes.split_last_chunk::<MAC_BYTES>()?;
        let (&version, mut rest) = body.split_first()?;
        let mut number = || {
            let bytes;
            (bytes, rest) = rest.split_first_chunk()?;
            Some(u64::from_le_bytes(*bytes))
        };
        let (revision, expires_s) = (number()?, number()?);
        let issued_ms = match version {
            VERSION => None,
            TIMED_VERSION => Some(number()?),
            _ => return None,
        };
        Some(Self { revision, expires_s, issued_ms, user: str::from_utf8(rest).ok()?, body, mac })
    }

    pub fn is_genuine(self, key: &hmac::Key, password_hash: &str) -> bool {
        hmac::verify(key, &covered(self.body, password_hash), self.mac).is_ok()
    }
}
