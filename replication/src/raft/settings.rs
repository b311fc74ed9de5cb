//! How openraft is configured. Several of these settings are needed for safety, not only for speed.

use std::time::Duration;

use crate::config::Timers;

pub(crate) fn raft_config(timers: Timers) -> Result<openraft::Config, openraft::ConfigError> {
    let ms = |duration: Duration| duration.as_millis() as u64;
    openraft::Config {
        heartbeat_interval: ms(timers.heartbeat),
        election_timeout_min: ms(timers.election_min),
        election_timeout_max: ms(timers.lease),
        // `election::status` switches this on while the node may stand.
        enable_elect: false,
        enable_pre_vote: Some(true),
        // A restarted master may have lost entries that it had already fed to others.
        enable_leader_restore: Some(false),
        // A master that can send but not receive falls silent at times, so that others can elect.
        quorum_loss_probe_interval: Some(2 * ms(timers.lease)),
        snapshot_policy: openraft::SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 1024,
        // The feeder paces its own retries.
        backoff: Some("1ms 1ms 1ms".into()),
        ..Default::default()
    }
    .validate()
}
