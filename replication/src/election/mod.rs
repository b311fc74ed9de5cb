//! Decides who is master, and when it hands over.

pub(crate) mod failure_detector;
pub(crate) mod status;
pub(crate) mod step_down;
pub(crate) mod transfer;
