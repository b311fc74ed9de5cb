//! Starting, restarting and stopping a node. It sits on top, since it builds every other layer.
//!
//! | File | Job |
//! |---|---|
//! | `embedded` | A node with a client in the same process |
//! | `node` | Opens the ports, and goes from one run to the next |
//! | `run` | Opens the directory, builds the layers, and spawns their tasks |
//! | `node_tasks` | The tasks that outlast a run |

mod embedded;
mod node;
mod node_tasks;
mod run;

pub use self::embedded::{Embedded, Role, Roles};
pub use self::node::{CurrentMember, Environment, Node};
