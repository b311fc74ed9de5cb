//! Checkpoints, which bound how much of the log a restart has to read.
//!
//! | File | What it holds |
//! |---|---|
//! | `checkpointer` | Takes a checkpoint in short steps, beside the writer |
//! | `frame` | The bytes of a checkpoint's frame |
//! | `recovery` | Finds the last checkpoint, and scans the log after it |

pub(crate) mod checkpointer;
pub(crate) mod frame;
pub(crate) mod recovery;
