//! Measures how long syncs and round trips take, so that time limits can follow them.
//!
//! A fixed limit is either too long for a quick failover, or too short for a slow disk: a vote that takes
//! longer to save than the candidate waits is never counted, and no election ever ends. So the configured
//! limits are the least that apply, and each grows with the [`Latency`] that it depends on.
//!
//! Each node times its own syncs, and its calls to other members. Votes and heartbeats carry the results, so a
//! replica also knows of a slow disk elsewhere in its group. Only the last few samples count, so the limits come
//! back down as soon as the disk or link is quick again. No rule of safety depends on any of this.

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::time::Duration;

use matchpoint_vlsn::NodeId;
use parking_lot::Mutex;
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout_at};

use crate::config::Timers;

/// An estimate is made from this many samples.
const SAMPLES: usize = 8;
/// An idle group syncs nothing, so its samples lapse by age.
const MAX_SAMPLE_AGE: Duration = Duration::from_secs(60);
/// A longer sample counts as this. It comes from a stall, and says little about the next sync or call.
const MAX_SAMPLE: Duration = Duration::from_secs(3);
/// Candidates stand in turn, so that they do not split the vote. At most this many turns fit in a heartbeat.
const TURNS_PER_HEARTBEAT: u32 = 4;

/// How long one sync and one round trip have lately taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Latency {
    pub sync: Duration,
    pub round_trip: Duration,
}

impl Latency {
    /// The timers for this link. They do not depend on the disks, because heartbeats wait for none.
    ///
    /// A master sends its next heartbeat once the last is answered, and dates each reply by when it asked. So
    /// its newest contact can be two round trips old.
    pub fn timers(self, configured: Timers) -> Timers {
        let Timers { heartbeat, election_min, lease } = configured;
        Timers {
            heartbeat,
            election_min: election_min.max(heartbeat + 2 * self.round_trip),
            lease: lease.max(2 * heartbeat + 3 * self.round_trip),
        }
    }

    /// Lengthens the limit of a wait that may span an election, or several commits in a row. An election
    /// takes four saved votes of two syncs each, and then a commit.
    pub fn stretch(self, limit: Duration) -> Duration {
        limit + 10 * self.sync + 6 * self.round_trip
    }

    /// The time from a voter's saved vote to the winner's first heartbeat. In between, the winner hears the
    /// other voters and saves its own vote again.
    pub fn election_end(self) -> Duration {
        5 * self.sync + 3 * self.round_trip
    }

    /// The lead that one candidate needs over the next to reach the voters first.
    pub fn turn(self, heartbeat: Duration) -> Duration {
        (heartbeat / TURNS_PER_HEARTBEAT).max(self.round_trip + self.sync / 2)
    }

    fn max(self, other: Self) -> Self {
        Self { sync: self.sync.max(other.sync), round_trip: self.round_trip.max(other.round_trip) }
    }
}

#[derive(Default)]
struct Samples(VecDeque<(Instant, Duration)>);

impl Samples {
    fn add(&mut self, sample: Duration) {
        if self.0.len() == SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), sample.min(MAX_SAMPLE)));
    }

    /// Takes an estimate that another node has made in place of all samples.
    fn replace(&mut self, estimate: Duration) {
        self.0.clear();
        self.add(estimate);
    }

    /// The second longest sample, or the newest if that is longer. So a single stall counts only until the next
    /// sample shows that it is over.
    fn estimate(&self, now: Instant) -> Duration {
        let [mut longest, mut second, mut newest] = [Duration::ZERO; 3];
        for &(_, sample) in self.0.iter().filter(|(at, _)| now - *at < MAX_SAMPLE_AGE) {
            second = second.max(longest.min(sample));
            longest = longest.max(sample);
            newest = sample;
        }
        second.max(newest)
    }
}

#[derive(Default)]
struct Measured {
    syncs: Samples,
    round_trips: Samples,
}

impl Measured {
    fn estimate(&self, now: Instant) -> Latency {
        Latency { sync: self.syncs.estimate(now), round_trip: self.round_trips.estimate(now) }
    }
}

#[derive(Default)]
struct State {
    own_syncs: Samples,
    /// Set while new entries are being synced.
    syncing_since: Option<Instant>,
    /// Each member's disk as it reports it, and the link to it as this node has timed it.
    peers: BTreeMap<NodeId, Measured>,
    /// What the last master has told this node.
    told: Measured,
    vote_saved_at: Option<Instant>,
}

/// All that one node knows of its group's disks and links.
#[derive(Default)]
pub(crate) struct LatencyMeter(Mutex<State>);

impl LatencyMeter {
    /// Times a sync of new entries. Only one runs at a time.
    pub async fn time_sync<T>(&self, sync: impl Future<Output = T>) -> T {
        let started = Instant::now();
        self.0.lock().syncing_since = Some(started);
        let output = sync.await;
        let mut state = self.0.lock();
        state.syncing_since = None;
        state.own_syncs.add(started.elapsed());
        output
    }

    /// For a write that the next sync has to wait for. If it hangs, that counts as a sync which hangs.
    pub async fn count_wait<T>(&self, write: impl Future<Output = T>) -> T {
        self.0.lock().syncing_since = Some(Instant::now());
        let written = write.await;
        self.0.lock().syncing_since = None;
        written
    }

    /// When the sync of new entries that is under way began, if one is.
    pub fn syncing_since(&self) -> Option<Instant> {
        self.0.lock().syncing_since
    }

    /// A vote is saved with two syncs: that of the identity file, and that of its directory.
    pub fn note_saved_vote(&self, took: Duration) {
        let mut state = self.0.lock();
        state.own_syncs.add(took / 2);
        state.vote_saved_at = Some(Instant::now());
    }

    pub fn note_round_trip(&self, peer: NodeId, took: Duration) {
        self.with_peer(peer, |measured| measured.round_trips.add(took));
    }

    /// Records what `peer` says of its own disk.
    pub fn note_peer_sync(&self, peer: NodeId, estimate: Duration) {
        self.with_peer(peer, |measured| measured.syncs.replace(estimate));
    }

    fn with_peer(&self, peer: NodeId, change: impl FnOnce(&mut Measured)) {
        let now = Instant::now();
        let peers = &mut self.0.lock().peers;
        if !peers.contains_key(&peer) {
            peers.retain(|_, measured| measured.estimate(now) != Latency::default());
        }
        change(peers.entry(peer).or_default());
    }

    /// On a replica: takes the master's word. It hears every member all the time, and this node does not.
    pub fn follow(&self, told: Latency) {
        let mut state = self.0.lock();
        state.peers.clear();
        state.told.syncs.replace(told.sync);
        state.told.round_trips.replace(told.round_trip);
    }

    /// On the master: what to tell `replica`. That is the slowest disk of all, and the replica's own link.
    ///
    /// It forgets what an earlier master said, which would otherwise be passed on for ever.
    pub fn lead(&self, replica: NodeId) -> Latency {
        let now = Instant::now();
        let mut state = self.0.lock();
        state.told = Measured::default();
        let syncs = state.peers.values().map(|peer| &peer.syncs).chain([&state.own_syncs]);
        Latency {
            sync: syncs.map(|syncs| syncs.estimate(now)).max().unwrap_or_default(),
            round_trip: state
                .peers
                .get(&replica)
                .map_or(Duration::ZERO, |peer| peer.round_trips.estimate(now)),
        }
    }

    pub fn own_sync(&self) -> Duration {
        self.0.lock().own_syncs.estimate(Instant::now())
    }

    /// When this process last finished saving a vote.
    pub fn vote_saved_at(&self) -> Option<Instant> {
        self.0.lock().vote_saved_at
    }

    /// The slowest disk and the slowest link that this node knows of.
    pub fn latency(&self) -> Latency {
        if matchpoint_engine::planted!(IgnoreMeasuredTimes) {
            return Latency::default();
        }
        let now = Instant::now();
        let state = self.0.lock();
        let own = Latency { sync: state.own_syncs.estimate(now), round_trip: Duration::ZERO };
        state
            .peers
            .values()
            .chain([&state.told])
            .map(|measured| measured.estimate(now))
            .fold(own, Latency::max)
    }

    /// Waits for `work` until the [stretched](Latency::stretch) `limit` has passed since `started`. Slowness
    /// that is first measured during the wait counts too.
    pub async fn timeout<T>(
        &self,
        started: Instant,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, Elapsed> {
        let mut work = pin!(work);
        let mut deadline = started + limit;
        loop {
            let result = timeout_at(deadline, &mut work).await;
            if result.is_ok() {
                return result;
            }
            deadline = started + self.latency().stretch(limit);
            if deadline <= Instant::now() {
                return result;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::sleep;

    use super::*;

    const MS: fn(u64) -> Duration = Duration::from_millis;

    #[test]
    fn a_quick_link_keeps_the_configured_timers_whatever_the_disks_do() {
        let configured = Timers::default();
        let timers = |sync, round_trip| {
            let timers = Latency { sync: MS(sync), round_trip: MS(round_trip) }.timers(configured);
            (timers.election_min, timers.lease)
        };
        assert_eq!(timers(0, 0), (configured.election_min, configured.lease));
        assert_eq!(timers(2000, 150), (configured.election_min, configured.lease));
        assert_eq!(timers(0, 1000), (MS(2100), MS(3200)));
    }

    #[tokio::test(start_paused = true)]
    async fn one_slow_sync_counts_until_the_next_and_two_until_they_are_displaced() {
        let meter = LatencyMeter::default();
        let after = async |sync_ms| {
            meter.time_sync(sleep(MS(sync_ms))).await;
            meter.latency().sync
        };
        assert_eq!([after(2000).await, after(1).await], [MS(2000), MS(1)]);
        assert_eq!(after(2000).await, MS(2000));
        for _ in 3..SAMPLES {
            assert_eq!(after(1).await, MS(2000));
        }
        assert_eq!(after(1).await, MS(1));

        assert_eq!(after(3_600_000).await, MAX_SAMPLE);
        sleep(MAX_SAMPLE_AGE).await;
        assert_eq!(meter.latency(), Latency::default());
    }

    #[tokio::test(start_paused = true)]
    async fn a_master_tells_each_replica_its_own_link_and_nothing_that_it_was_only_told() {
        let (near, far) = (NodeId(2), NodeId(3));
        let meter = LatencyMeter::default();
        meter.follow(Latency { sync: MS(2000), round_trip: MS(2000) });
        meter.note_round_trip(near, MS(1));
        meter.note_round_trip(far, MS(500));
        meter.note_peer_sync(far, MS(200));
        assert_eq!(meter.lead(near), Latency { sync: MS(200), round_trip: MS(1) });
        assert_eq!(meter.latency(), Latency { sync: MS(200), round_trip: MS(500) });
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_is_stretched_by_slowness_that_is_measured_meanwhile() {
        let meter = LatencyMeter::default();
        let started = Instant::now();
        let work = async {
            meter.time_sync(sleep(MS(500))).await;
            pending::<()>().await;
        };
        assert!(meter.timeout(started, MS(1000), work).await.is_err());
        assert_eq!(started.elapsed(), MS(6000));
    }
}
