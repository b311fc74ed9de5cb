//! The console's files, which are built into the binary.

macro_rules! asset {
    ($name:literal, $kind:expr) => {
        (concat!("/console/", $name), $kind, include_str!(concat!("../../../console/", $name)))
    };
}

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each path, with its media type and content.
pub(super) const ASSETS: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../../../console/index.html")),
    asset!("console.css", "text/css; charset=utf-8"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("api.js", SCRIPT),
    asset!("bytes.js", SCRIPT),
    asset!("dom.js", SCRIPT),
    asset!("editor.js", SCRIPT),
    asset!("files.js", SCRIPT),
    asset!("format.js", SCRIPT),
    asset!("group.js", SCRIPT),
    asset!("keys.js", SCRIPT),
    asset!("login.js", SCRIPT),
    asset!("main.js", SCRIPT),
    asset!("overview.js", SCRIPT),
    asset!("plot.js", SCRIPT),
    asset!("poll.js", SCRIPT),
    asset!("status.js", SCRIPT),
    asset!("timeline.js", SCRIPT),
    asset!("transactions.js", SCRIPT),
    asset!("value.js", SCRIPT),
    asset!("widgets.js", SCRIPT),
];
