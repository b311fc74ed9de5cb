//! Checkpoints, which bound how much of the log a restart has to read.
//!
//! | File | What it holds |
//! |---|---|
//! | `checkpointer` | Takes a checkpoint in short steps, beside the writer |
//! | `frame` | The bytes of a checkpoint's frame |
//! | `recovery` | Finds the last checkpoint, and scans the log after it |
//! | `unopened` | Repairs the damage that keeps recovery from doing so |

pub(crate) mod checkpointer;
pub(crate) mod frame;
pub(crate) mod recovery;
pub(crate) mod unopened;
