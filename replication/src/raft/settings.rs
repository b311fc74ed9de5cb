//! How openraft is configured. Several of these settings are needed for safety, not only for speed.
//!
//! openraft fixes its timers when it starts, and ours have to follow the disks and links. So its clock is off, and
//! [`election`](crate::election) tells it when to send a heartbeat and when to stand.

use std::time::Duration;

use crate::config::Timers;

/// openraft's own lease cannot be switched off, and a master accepts no proposal without it. So it is made so long
/// that ours always ends first.
const MIN_INNER_LEASE: Duration = Duration::from_secs(60);

pub(crate) fn raft_config(timers: Timers) -> Result<openraft::Config, openraft::ConfigError> {
    let ms = |duration: Duration| duration.as_millis() as u64;
    let checked = openraft::Config {
        heartbeat_interval: ms(timers.heartbeat),
        election_timeout_min: ms(timers.election_min),
        election_timeout_max: ms(timers.lease),
        enable_tick: false,
        enable_heartbeat: false,
        enable_elect: false,
        enable_pre_vote: Some(true),
        // A restarted master may have lost entries that it had already fed to others.
        enable_leader_restore: Some(false),
        snapshot_policy: openraft::SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 1024,
        // The feeder paces its own retries.
        backoff: Some("1ms 1ms 1ms".into()),
        ..Default::default()
    }
    .validate()?;
    Ok(openraft::Config { election_timeout_max: ms(timers.lease.max(MIN_INNER_LEASE)), ..checked })
}
