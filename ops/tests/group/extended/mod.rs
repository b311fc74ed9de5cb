//! Tests that only `.ci/extended` runs, because they are slow or need a large program.

mod upgrade;
mod volume;
