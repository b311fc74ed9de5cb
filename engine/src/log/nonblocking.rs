//! Reading a view on a thread that must not wait.
//!
//! Handing a read to another thread costs several times what a cached read does. So a caller first takes a
//! *glance*, which gives up at the first thing that is not in memory, and only then hands the read over.

use std::cell::Cell;

use crate::common::fault::{Fault, Result};

/// A read takes a step, and one more for each so many bytes.
const STEP_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Patient,
    Glancing { steps_left: usize },
    GaveUp,
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::Patient) };
}

struct Restore(State);

impl Drop for Restore {
    fn drop(&mut self) {
        STATE.set(self.0);
    }
}

/// Runs `read`, which uses [views](crate::View) and changes nothing, without waiting for the disk. Gives `None`
/// if it would have had to, or if it has touched more than `steps` nodes and records.
pub fn glance<T>(steps: usize, read: impl FnOnce() -> T) -> Option<T> {
    let _restore = Restore(STATE.replace(State::Glancing { steps_left: steps }));
    Some(read()).filter(|_| STATE.get() != State::GaveUp)
}

pub(crate) fn is_glancing() -> bool {
    STATE.get() != State::Patient
}

/// Returns an error that only unwinds the read. It must not stop the engine.
pub(crate) fn give_up() -> Fault {
    STATE.set(State::GaveUp);
    Fault::Integrity(String::new())
}

/// Counts a step that handles so many bytes.
pub(crate) fn step(bytes: usize) -> Result<()> {
    match STATE.get() {
        State::Patient => {}
        State::Glancing { steps_left } if steps_left > bytes / STEP_BYTES => {
            STATE.set(State::Glancing { steps_left: steps_left - 1 - bytes / STEP_BYTES });
        }
        _ => return Err(give_up()),
    }
    Ok(())
}
