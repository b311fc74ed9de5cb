//! Tests that only `.ci/extended` runs, because they are slow or need a large program.

mod kubernetes;
mod memory_cap;
mod upgrade;
mod volume;
