//! A derived `Debug` would put passwords and tokens into logs. These messages print only a field that is no secret.

use std::fmt;

use super::etcd::{
    AuthUserAddRequest, AuthUserChangePasswordRequest, AuthenticateRequest, AuthenticateResponse,
};
use super::v1::AdoptPasswordRequest;
use super::v1::access_change::Account;

macro_rules! show_only {
    ($($message:ident.$field:ident),*) => {$(
        impl fmt::Debug for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($message)).field(stringify!($field), &self.$field).finish_non_exhaustive()
            }
        }
    )*};
}

show_only!(
    AuthenticateRequest.name,
    AuthenticateResponse.header,
    AuthUserAddRequest.name,
    AuthUserChangePasswordRequest.name,
    Account.name,
    AdoptPasswordRequest.user
);
