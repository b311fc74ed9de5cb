//! Why a call failed, and above all whether a failed write may have taken effect.
//!
//! The native API says so in a [`Failure`]. A gRPC status does not, so [`Error::from_status`] has to work it out.

use std::error::Error as _;

use tonic::{Code, Status};

use crate::protocol::v1::{Failure, failure};
use crate::protocol::written::Written;
use crate::protocol::{TOO_MANY_REQUESTS, login, trailer};

/// Why a call failed. A write has had no effect, unless the error is [`Unknown`](Self::Unknown) or
/// [`TooFewAcknowledgements`](Self::TooFewAcknowledgements).
///
/// ```no_run
/// # use matchpoint_client::{Database, Error};
/// # async fn example(users: Database) -> Result<(), Error> {
/// match users.put("ada", "Lovelace").await {
///     Ok(_) | Err(Error::TooFewAcknowledgements(_)) => println!("it is committed"),
///     Err(Error::Unknown(cause)) => println!("it may have taken effect, or may yet: {cause}"),
///     Err(error) => println!("it had no effect: {error}"),
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text does not name a node.
    #[error(
        "{0:?} is not an endpoint; write HOST:PORT, such as 127.0.0.1:2379{tls}",
        tls = if _0.contains("://") { "; TLS takes https:// or no scheme, and a CA's certificate (--tls-ca)" } else { "" }
    )]
    BadEndpoint(String),
    /// A certificate or a key cannot be used.
    #[error("{0}")]
    BadCredentials(String),
    /// The request had no effect, and sending it again would not help.
    #[error("{message}")]
    Refused {
        /// Such as `NotFound`, `AlreadyExists`, `InvalidArgument`, `Unauthenticated`, `PermissionDenied`, or
        /// `ResourceExhausted` for a full disk.
        code: Code,
        /// Names the cause.
        message: String,
    },
    /// The request had no effect. It is safe to send again.
    #[error("no node could serve the request ({0})")]
    Unavailable(String),
    /// The write may have taken effect, or may yet. It does so at most once.
    #[error("the outcome is unknown, so the write may or may not take effect ({0})")]
    Unknown(String),
    /// Another writer was in the way. Running the transaction or the write again may succeed.
    #[error("conflict: {message}")]
    Conflict {
        /// In which way.
        kind: Conflict,
        /// Names the key, the lock's holder or the cycle.
        message: String,
    },
    /// The write was not begun, because its durability needs a voter that is away.
    #[error("too few replicas: {0}")]
    TooFewReplicas(String),
    /// The write is committed and will stay so, but not every voter confirmed it in time. Do not repeat it.
    #[error("the write is committed, but not every voter confirmed it in time (token {})", .0.token)]
    TooFewAcknowledgements(Written),
    /// The write of [`Consistency::AtLeast`](crate::Consistency::AtLeast) was lost in a failover.
    #[error("the token's write was rolled back in a failover")]
    RolledBack,
}

/// The kinds of [`Error::Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conflict {
    /// Something that the transaction depends on has changed, or it has lost its locks.
    Changed,
    /// It would have waited for a lock for ever.
    Deadlock,
    /// A lock or a prepared transaction was in the way for too long.
    Locked,
    /// Its snapshot is behind the horizon.
    Outdated,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        use failure::Code::*;
        let (code, message) = (failure.code(), failure.message);
        let code = match code {
            OutcomeUnknown => return Self::Unknown(message),
            // After `Unauthenticated`, the retry opens a new stream. That logs in again, or is refused for good.
            Unavailable | IdOutOfTime | NotCommitted | Unauthenticated => return Self::Unavailable(message),
            TooFewReplicas => return Self::TooFewReplicas(message),
            TooFewAcknowledgements => {
                return Self::TooFewAcknowledgements(failure.written.unwrap_or_default().into());
            }
            Conflict => return Self::Conflict { kind: self::Conflict::Changed, message },
            Deadlock => return Self::Conflict { kind: self::Conflict::Deadlock, message },
            Locked => return Self::Conflict { kind: self::Conflict::Locked, message },
            RolledBack => return Self::RolledBack,
            TimedOut => Code::DeadlineExceeded,
            Compacted | Exhausted => Code::OutOfRange,
            Invalid => Code::InvalidArgument,
            NotFound => Code::NotFound,
            Exists => Code::AlreadyExists,
            NoSpace => Code::ResourceExhausted,
            Denied => Code::PermissionDenied,
        };
        Self::Refused { code, message }
    }
}

fn causes(status: &Status) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(status.source(), |&error| error.source())
}

pub(crate) fn could_not_connect(status: &Status) -> bool {
    causes(status).any(|error| error.is::<tonic::ConnectError>()) || tls_refusal(status).is_some()
}

/// In TLS 1.3 the client finishes its handshake before the node has checked its certificate. So a refusal arrives as an
/// error of the first call, and only its text shows that the call never reached the node.
fn tls_refusal(status: &Status) -> Option<&'static str> {
    let says = |text: &str| causes(status).any(|cause| cause.to_string().contains(text));
    let reasons = [
        (matchpoint_tls::NEEDS_TLS, "it speaks only TLS; give the certificate of its CA (--tls-ca)"),
        ("fatal alert: CertificateRequired", "it needs a client certificate (--tls-cert and --tls-key)"),
        ("fatal alert: CertificateExpired", "it refuses the client certificate, which has expired"),
        ("fatal alert: UnknownCA", "it does not trust the CA of the client certificate"),
        ("fatal alert: DecryptError", "it does not trust the CA of the client certificate"),
    ];
    reasons.into_iter().find(|(text, _)| says(text)).map(|(_, reason)| reason)
}

/// Whether the node does not know who is calling.
pub(crate) fn is_unauthenticated(status: &Status) -> bool {
    status.code() == Code::Unauthenticated
        || [login::NO_USER, login::BAD_PASSWORD].contains(&status.message())
}

fn trailer<'a>(status: &'a Status, name: &str) -> Option<&'a str> {
    status.metadata().get(name)?.to_str().ok()
}

pub(crate) fn was_not_applied(status: &Status) -> bool {
    trailer(status, trailer::OUTCOME) == Some(trailer::NOT_APPLIED)
}

pub(crate) fn describe(status: &Status) -> String {
    match (trailer(status, trailer::DETAIL).or_else(|| tls_refusal(status)), causes(status).last()) {
        (Some(detail), _) => detail.into(),
        (None, Some(cause)) => cause.to_string(),
        (None, None) if status.code() == Code::Unimplemented && status.message().is_empty() => {
            "it is not a client port; is it a node's peer port?".into()
        }
        (None, None) if status.message().is_empty() => status.code().to_string(),
        (None, None) => status.message().into(),
    }
}

impl Error {
    /// Whether nothing took effect, and the same work may well succeed at once.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Conflict { .. })
    }

    /// If the call `writes`, its outcome is unknown unless the status proves that it had no effect.
    pub(crate) fn from_status(endpoint: &str, status: &Status, writes: bool) -> Self {
        let not_applied = was_not_applied(status);
        let code = if is_unauthenticated(status) { Code::Unauthenticated } else { status.code() };
        let refused = match code {
            Code::InvalidArgument | Code::OutOfRange | Code::NotFound | Code::Unimplemented => {
                status.source().is_none()
            }
            Code::FailedPrecondition => not_applied,
            Code::PermissionDenied | Code::Unauthenticated => true,
            Code::ResourceExhausted => not_applied && status.message() != TOO_MANY_REQUESTS,
            _ => false,
        };
        if refused {
            Self::Refused { code, message: describe(status) }
        } else if not_applied || !writes || could_not_connect(status) {
            Self::Unavailable(format!("{endpoint}: {}", describe(status)))
        } else {
            Self::Unknown(format!("{endpoint}: {}", describe(status)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_is_unknown_unless_the_node_says_that_it_was_not_applied() {
        for code in
            [Code::Unavailable, Code::Internal, Code::Cancelled, Code::DeadlineExceeded, Code::Unknown]
        {
            let mut status = Status::new(code, "lost");
            assert!(matches!(Error::from_status("a:1", &status, true), Error::Unknown(_)));
            assert!(matches!(Error::from_status("a:1", &status, false), Error::Unavailable(_)));
            status.metadata_mut().insert(trailer::OUTCOME, trailer::NOT_APPLIED.parse().unwrap());
            assert!(matches!(Error::from_status("a:1", &status, true), Error::Unavailable(_)));
        }
    }
}
