//! Who may do what.
//!
//! Users, roles and permissions are one record in the log, the *policy*. Admission finds each call's [`Caller`],
//! which is only a claim: a token or a certificate's name. The [`Rules`], which are the policy at one revision,
//! verify the claim and give the caller's [`Rights`].
//!
//! Nodes apply a change of the policy at different times, so a check at the door alone would let a revoked
//! permission live on. Three invariants prevent that:
//!
//! - The sequencer checks each write, whichever node it came to, against the policy as the previous write left
//!   it. So no write takes effect after the revocation that forbids it.
//! - A read or a watch is checked against a policy that is no older than the data it shows. So nobody sees what
//!   was written after their permission was revoked, even on a node that is behind or cut off.
//! - A token holds no rights. It is verified anew against the same policy at each check.
//!
//! | File | Job |
//! |---|---|
//! | `policy`, `change` | The stored policy, and changes to it |
//! | `policy_cache`, `authorizer` | This node's copy of the rules, and one caller's rights by them |
//! | `rights`, `requirements` | Which keys a caller may use, and which each request needs |
//! | `login`, `token`, `sessions` | Checking passwords, the tokens that a login gives, and when those end |
//! | `alarms` | Alarms that are raised by hand |

mod alarms;
mod authorizer;
mod change;
mod login;
mod policy;
mod policy_cache;
mod requirements;
mod rights;
mod sessions;
#[cfg(test)]
mod tests;
mod token;

use std::fmt;

pub(crate) use self::alarms::set_alarm;
pub(crate) use self::authorizer::Authorizer;
pub(crate) use self::change::{amend, check_change, outline, take_password};
pub(crate) use self::login::{Logins, check_bcrypt_hash};
pub(crate) use self::policy::{ROOT, Rules};
pub(crate) use self::policy_cache::PolicyCache;
pub(crate) use self::requirements::{leases_of, require_lease_keys};
pub(crate) use self::rights::{Mode, Rights};
pub(crate) use self::sessions::Sessions;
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

    /// The user that the caller claims to be. It is not verified.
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
