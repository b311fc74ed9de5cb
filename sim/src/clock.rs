//! Keeps the machine's clock out of a run.
//!
//! Nodes take their time from tokio, but the HTTP/2 libraries under them ask the operating system,
//! for the `date` header and to expire reset streams. This program's `clock_gettime` takes the place
//! of the C library's, and gives simulated time to a thread that is running a simulation.

use std::cell::Cell;
use std::time::Duration;

/// Far enough from zero that a library may subtract from it.
const ORIGIN: Duration = Duration::from_secs(1_000_000_000);

thread_local! {
    static SIMULATED: Cell<Option<Duration>> = const { Cell::new(None) };
}

pub fn set(elapsed: Duration) {
    SIMULATED.set(Some(elapsed));
}

pub fn elapsed() -> Duration {
    SIMULATED.get().unwrap_or_default()
}

/// # Safety
///
/// `out` must be valid for a write, as the C function requires.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, out: *mut libc::timespec) -> libc::c_int {
    let Some(now) = SIMULATED.get().map(|elapsed| ORIGIN + elapsed) else {
        // SAFETY: this is the system call behind the C function, with the caller's arguments.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, out) } as libc::c_int;
    };
    // SAFETY: the caller vouches for `out`.
    unsafe { out.write(libc::timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos() as _ }) };
    0
}

#[cfg(test)]
mod tests {
    use std::time::{Instant, SystemTime};

    use super::*;

    #[test]
    fn the_standard_library_sees_simulated_time_on_this_thread_only() {
        set(Duration::ZERO);
        let start = Instant::now();
        set(Duration::from_secs(3600));
        assert_eq!(start.elapsed(), Duration::from_secs(3600));
        assert!(std::thread::spawn(SystemTime::now).join().unwrap() > SystemTime::now());
    }
}
