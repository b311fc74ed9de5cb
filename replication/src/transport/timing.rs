//! The measured times that votes and heartbeats carry.

use std::time::Duration;

use crate::proto::Timing;
use crate::runtime::latency::Latency;

fn encode(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}

fn decode(ms: u32) -> Duration {
    Duration::from_millis(ms.into())
}

impl Timing {
    /// For a reply that was `held` so long, from a node whose syncs take `sync`.
    pub(crate) fn of_reply(sync: Duration, held: Duration, disk_wait: Duration) -> Self {
        Self {
            sync_ms: encode(sync),
            round_trip_ms: 0,
            held_ms: encode(held),
            disk_wait_ms: encode(disk_wait),
        }
    }

    pub(crate) fn sync(&self) -> Duration {
        decode(self.sync_ms)
    }

    pub(crate) fn held(&self) -> Duration {
        decode(self.held_ms)
    }

    pub(crate) fn disk_wait(&self) -> Duration {
        decode(self.disk_wait_ms)
    }
}

impl From<Latency> for Timing {
    fn from(Latency { sync, round_trip }: Latency) -> Self {
        Self { sync_ms: encode(sync), round_trip_ms: encode(round_trip), ..Self::default() }
    }
}

impl From<Timing> for Latency {
    fn from(timing: Timing) -> Self {
        Self { sync: timing.sync(), round_trip: decode(timing.round_trip_ms) }
    }
}
