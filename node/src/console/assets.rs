//! The console's files, which are built into the binary.

/// Each path, with its media type and content.
pub(super) const ASSETS: &[(&str, &str, &str)] =
    &[("/", "text/html; charset=utf-8", include_str!("../../console/index.html"))];
