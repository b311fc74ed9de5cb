//! Forms the group, and changes its members.

pub(crate) mod bootstrap;
pub(crate) mod changes;
pub(crate) mod discovery;
pub(crate) mod identity_check;
pub(crate) mod listing;
pub(crate) mod precheck;
pub(crate) mod reconciler;
pub(crate) mod refresh;
