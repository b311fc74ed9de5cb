//! The loop that repeats a call, and the deadline of a single attempt.

use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Response, Status};

use super::schedule::Schedule;
use crate::error::Error;

/// What follows an attempt. `S` is the state that one attempt hands to the next.
pub enum Next<T, S = ()> {
    Done(T),
    /// The attempt has found out what to change, such as an expired request id. The next one starts at once.
    Again(S),
    /// The attempt has failed. The next one starts after a pause, or the caller gets the error if time is up.
    Retry(S, Error),
}

/// Makes attempts until one is done, one returns a final error, or the schedule runs out.
///
/// The state travels by value because a closure cannot lend its own state to a future that must be `Send`.
pub async fn retry<T, S, F>(
    schedule: Schedule<'_>,
    mut state: S,
    mut attempt: impl FnMut(S) -> F,
) -> Result<T, Error>
where
    F: Future<Output = Result<Next<T, S>, Error>>,
{
    let mut pauses = 0u32;
    let mut previous_error = None;
    loop {
        let error = match attempt(state).await? {
            Next::Done(value) => return Ok(value),
            Next::Again(next) => {
                state = next;
                continue;
            }
            Next::Retry(next, error) => {
                state = next;
                error
            }
        };
        let now = Instant::now();
        let Some(pause) = schedule.pause(now, pauses) else {
            return Err(schedule.final_error(now, previous_error, error));
        };
        previous_error = Some(error);
        pauses = pauses.saturating_add(1);
        sleep(pause).await;
    }
}

/// The status of an attempt that has reached its deadline.
pub fn timed_out() -> Status {
    Status::deadline_exceeded("no answer in time")
}

/// Waits for a gRPC call's answer until `deadline`.
pub async fn until<T>(
    deadline: Instant,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let response = timeout_at(deadline, call).await.map_err(|_| timed_out())??;
    Ok(response.into_inner())
}
