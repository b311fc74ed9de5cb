//! The commands for certificates, users and roles. All but `certs` print through [`output`].

pub mod auth;
pub mod certs;
mod output;
pub mod role;
pub mod user;
