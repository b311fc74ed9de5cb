//! Which node a call goes to.

pub mod pipeline;
