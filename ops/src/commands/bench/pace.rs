//! When each client makes its operations, and how they are timed.
//!
//! At a fixed rate, an operation that its client was too busy to start on time counts from when it was due.
//! Otherwise a stall would show in only the few operations that it caught under way.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hdrhistogram::Histogram;
use tokio::time::{Instant, sleep, sleep_until};

use crate::arguments::Bench;

const SIGNIFICANT_DIGITS: u8 = 3;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Tally {
    /// The latencies of the operations that started within the measured time and succeeded.
    pub latencies_us: Histogram<u64>,
    /// Also counts those that were under way when the warm-up ended, since they take some of the measured time.
    pub completed: u64,
    /// The measured time, and the wait for its last operation.
    pub elapsed: Duration,
    /// The failures include those of the warm-up.
    pub failures: u64,
    pub first_failure: Option<String>,
}

impl Tally {
    pub fn per_second(&self) -> f64 {
        if self.completed == 0 { 0.0 } else { self.completed as f64 / self.elapsed.as_secs_f64() }
    }
}

pub struct Schedule {
    start: Instant,
    measured_from: Instant,
    end: Instant,
    clients: u32,
    rate: Option<u32>,
    count: Option<u64>,
    /// Toward that count.
    started: AtomicU64,
    tally: Mutex<Tally>,
}

impl Schedule {
    pub fn starting_now(&Bench { warm_up, duration, clients, rate, count, .. }: &Bench) -> Self {
        let (start, latencies_us) =
            (Instant::now(), Histogram::new(SIGNIFICANT_DIGITS).expect("it is in range"));
        let elapsed = if count.is_some() { Duration::ZERO } else { duration };
        let tally = Tally { latencies_us, completed: 0, elapsed, failures: 0, first_failure: None }.into();
        let (measured_from, started) = (start + warm_up, AtomicU64::new(0));
        Self { start, measured_from, end: measured_from + duration, clients, rate, count, started, tally }
    }

    fn lock(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn tally(&self) -> Tally {
        self.lock().clone()
    }

    /// Runs the client with this number to the end.
    pub async fn drive<F: Future<Output = anyhow::Result<()>>>(
        &self,
        number: u32,
        operation: impl Fn() -> F,
    ) {
        for turn in (u64::from(number)..).step_by(self.clients as usize) {
            let due = self.rate.map(|rate| self.start + Duration::from_secs(turn) / rate);
            let overdue = due.filter(|&due| due < Instant::now());
            if let (Some(due), None) = (due, overdue) {
                sleep_until(due.min(self.end)).await;
            }
            let started = Instant::now();
            let is_surplus = |count| self.started.fetch_add(1, Ordering::Relaxed) >= count;
            if started >= self.end || (started >= self.measured_from && self.count.is_some_and(is_surplus)) {
                return;
            }
            match operation().await {
                Ok(()) => self.note_success(started, overdue.unwrap_or(started)),
                Err(error) => {
                    self.note_failure(error);
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    fn note_success(&self, started: Instant, due: Instant) {
        let (now, mut tally) = (Instant::now(), self.lock());
        if now > self.measured_from {
            tally.completed += 1;
            tally.elapsed = tally.elapsed.max(now - self.measured_from);
        }
        if started >= self.measured_from {
            tally.latencies_us.record((now - due).as_micros() as u64).expect("the histogram grows as needed");
        }
    }

    fn note_failure(&self, error: anyhow::Error) {
        let mut tally = self.lock();
        tally.failures += 1;
        tally.first_failure.get_or_insert_with(|| error.to_string());
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use clap::Parser;

    use super::*;
    use crate::arguments::{Arguments, Command};

    fn schedule(flags: &[&str]) -> Schedule {
        let words = [&["matchpoint", "bench", "put", "--warm-up=1s"], flags].concat();
        let Command::Bench(arguments) = Arguments::parse_from(words).command else { unreachable!() };
        Schedule::starting_now(&arguments)
    }

    /// One client for ten seconds. Each operation takes 1 ms, but the thousandth takes 2 s.
    async fn stalled(flags: &[&str]) -> Tally {
        let (schedule, count) = (schedule(&[&["--clients=1"], flags].concat()), Cell::new(0));
        let operation = || async {
            sleep(Duration::from_millis(if count.replace(count.get() + 1) == 1000 { 2000 } else { 1 })).await;
            Ok(())
        };
        schedule.drive(0, operation).await;
        schedule.tally()
    }

    #[tokio::test(start_paused = true)]
    async fn a_stall_counts_against_every_operation_that_was_due_during_it() {
        let Tally { latencies_us, elapsed, .. } = stalled(&["--rate=200"]).await;
        assert_eq!((latencies_us.len(), elapsed), (2000, Duration::from_secs(10)));
        // Each operation after the stall makes up 4 ms, and the 90th percentile is the 200th of them.
        assert_eq!([0.5, 0.9].map(|share| latencies_us.value_at_quantile(share) / 1000), [1, 1200]);

        let Tally { latencies_us, elapsed, .. } = stalled(&["--count=2500"]).await;
        assert_eq!((latencies_us.len(), elapsed), (2500, Duration::from_millis(4499)));

        let closed = stalled(&[]).await.latencies_us;
        assert_eq!((closed.len(), closed.value_at_quantile(0.99), closed.max() / 100_000), (8001, 1000, 20));
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_with_a_long_queue_is_credited_with_all_that_it_serves() {
        let (schedule, store) = (schedule(&["--clients=256", "--duration=4s"]), tokio::sync::Mutex::new(()));
        let operation = || async {
            let _turn = store.lock().await;
            sleep(Duration::from_millis(20)).await;
            Ok(())
        };
        futures_util::future::join_all((0..256).map(|number| schedule.drive(number, operation))).await;
        let tally = schedule.tally();
        assert_eq!((tally.per_second().round(), tally.latencies_us.len()), (50.0, 200));
    }
}
