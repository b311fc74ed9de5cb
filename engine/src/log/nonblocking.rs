//! Cache-only reads, for a thread that must not wait for the disk.
//!
//! Handing a read to a blocking thread costs several times what a cached read does. So a caller first tries
//! the read under [`cache_only`], which gives up at the first node or record that is not in memory. Only then
//! does the caller hand the read over.
//!
//! A cache miss is not a failure, and must never stop the engine. Three rules see to that:
//!
//! - The log and the tree report a miss as [`NotCached`], never as a [`Fault`].
//! - The public read methods can return only a `Fault`, so a miss leaves them as a stand-in. That happens
//!   only inside a `cache_only` that has given up, which throws the result away.
//! - [`Log::fail_stop`](super::Log::fail_stop) remembers its first fault for ever, so it runs its work under
//!   [`blocking`], where no read gives up. No change to the tree is left half done by a miss, either.

use std::cell::Cell;

use crate::common::fault::Fault;

/// A read costs one step, and one more for each so many bytes.
const STEP_BYTES: usize = 4 << 10;

/// A cache-only read needed the disk, or more steps than it was given. Run it again on a thread that may
/// wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a cache-only read needed the disk, or more steps than it was given")]
#[non_exhaustive]
pub struct NotCached;

/// Why a read of the log or the tree has no result.
#[derive(Debug)]
pub(crate) enum ReadError {
    NotCached(NotCached),
    Fault(Fault),
}

pub(crate) type ReadResult<T> = Result<T, ReadError>;

impl From<NotCached> for ReadError {
    fn from(miss: NotCached) -> Self {
        Self::NotCached(miss)
    }
}

impl From<Fault> for ReadError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<ReadError> for Fault {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Fault(fault) => fault,
            ReadError::NotCached(miss) => {
                assert_eq!(MODE.get(), Mode::GaveUp, "a cache miss has escaped from its cache-only read");
                Self::Io { action: "read", path: "from the cache".into(), cause: miss.to_string() }
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Blocking,
    CacheOnly { steps_left: usize },
    GaveUp,
}

thread_local! {
    static MODE: Cell<Mode> = const { Cell::new(Mode::Blocking) };
}

/// Puts the thread's earlier mode back when it is dropped, even by a panic.
struct RestoreMode(Mode);

impl Drop for RestoreMode {
    fn drop(&mut self) {
        MODE.set(self.0);
    }
}

/// Runs `read`, which uses [views](crate::View) and changes nothing, without waiting for the disk. Fails if
/// it would have had to wait, or if it touches more than `steps` nodes and records.
///
/// `read` must pass on the errors that it meets, and not act on them: one of them may only stand for the
/// miss.
pub fn cache_only<T>(steps: usize, read: impl FnOnce() -> T) -> Result<T, NotCached> {
    let _restore = RestoreMode(MODE.replace(Mode::CacheOnly { steps_left: steps }));
    let result = read();
    if MODE.get() == Mode::GaveUp { Err(NotCached) } else { Ok(result) }
}

/// Runs `work` with reads that wait for the disk, even inside [`cache_only`].
pub(super) fn blocking<T>(work: impl FnOnce() -> T) -> T {
    let _restore = RestoreMode(MODE.replace(Mode::Blocking));
    work()
}

pub(crate) fn is_cache_only() -> bool {
    MODE.get() != Mode::Blocking
}

/// Makes this thread's [`cache_only`] fail, whatever its closure returns.
pub(crate) fn give_up() -> NotCached {
    assert!(is_cache_only(), "only a cache-only read gives up");
    MODE.set(Mode::GaveUp);
    NotCached
}

/// Charges a cache-only read for handling `bytes`.
pub(crate) fn step(bytes: usize) -> Result<(), NotCached> {
    let cost = 1 + bytes / STEP_BYTES;
    match MODE.get() {
        Mode::Blocking => {}
        Mode::CacheOnly { steps_left } if steps_left >= cost => {
            MODE.set(Mode::CacheOnly { steps_left: steps_left - cost });
        }
        Mode::CacheOnly { .. } | Mode::GaveUp => return Err(give_up()),
    }
    Ok(())
}
