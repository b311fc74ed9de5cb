//! `config check`: refuses the settings that `serve` would refuse before it opens a port, and prints the rest.

use super::serve;
use crate::settings::Settings;
use crate::text::remark;

pub fn run(settings: Settings, as_json: bool) -> anyhow::Result<()> {
    for warning in serve::config(&settings.serve)?.warnings()? {
        remark(&format!("warning: {warning}"));
    }
    settings.show(as_json)
}
