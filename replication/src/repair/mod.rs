//! Finds damaged or lost data, and replaces it from the rest of the group.

pub(crate) mod consistency_check;
pub(crate) mod force_new_group;
pub(crate) mod rejoin;
pub(crate) mod restore;
