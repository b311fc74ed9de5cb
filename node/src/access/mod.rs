//! Who may do what.
//!
//! Users, roles and permissions are one record in the log, the *policy*. A call gets its [`Caller`] at the
//! [gate](crate::server::admission), and the [`Rules`] of some revision turn that into [`Rights`].
//!
//! Invariants:
//!
//! - A write is judged by the sequencer, wherever it came in, and by the policy after the write before it. So none
//!   takes effect after the revocation that forbids it.
//! - A read or a watch is judged by a policy no older than what it shows. So nobody sees what is written after
//!   the revocation that forbids it, even on a node that is behind or cut off.
//! - A token is judged anew each time, by the same policy. It holds no rights of its own.

mod authorizer;
mod change;
mod login;
mod needs;
mod policy;
mod policy_cache;
mod rights;
#[cfg(test)]
mod tests;
mod token;

use std::fmt;

pub(crate) use self::authorizer::{Authorizer, Authorizer as Pass};
pub(crate) use self::change::{amend, check_change, outline, take_password};
pub(crate) use self::login::Logins;
pub(crate) use self::needs::{leases_of, require_lease_keys};
pub(crate) use self::policy::{ROOT, Rules};
pub(crate) use self::policy_cache::PolicyCache;
pub(crate) use self::rights::{Mode, Rights};
use self::token::Token;
pub(crate) use crate::proto::{Amendment, Caller};

impl Caller {
    /// A node itself, or the program that it runs in.
    pub const OWN: Self = Self { token: None, certified: None, is_own: true };

    pub fn of_certificate(name: Option<String>) -> Self {
        Self { certified: name.map(Into::into), ..Self::default() }
    }

    /// `text` is as a client sends it.
    pub fn with_token(self, text: &[u8]) -> Self {
        Self { token: Some(Token::bytes_of(text)), ..self }
    }

    fn claims(&self) -> Option<Token<'_>> {
        Token::parse(self.token.as_ref()?)
    }

    /// Who it says it is.
    pub fn name(&self) -> Option<&str> {
        match &self.token {
            Some(_) => self.claims().map(|token| token.user),
            None => str::from_utf8(self.certified.as_ref()?).ok(),
        }
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Caller").field(&self.name()).finish()
    }
}
