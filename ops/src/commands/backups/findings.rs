//! What is wrong with a file, in one form for the engine's faults and the manifest's.

use std::fmt;
use std::path::Path;

use matchpoint_engine::Fault;

#[derive(Debug)]
pub struct Finding {
    pub path: String,
    /// Absent if only the file as a whole is known to be wrong.
    pub offset: Option<u64>,
    pub what: String,
}

impl Finding {
    pub fn new(path: &Path, offset: Option<u64>, what: impl ToString) -> Self {
        Self { path: path.display().to_string(), offset, what: what.to_string() }
    }

    /// `directory` stands in for a fault that names no file.
    pub fn from_fault(fault: Fault, directory: &Path) -> Self {
        match fault {
            Fault::Damage { path, offset, what } => Self { path, offset: Some(offset), what },
            Fault::Io { action, path, cause } => {
                Self { path, offset: None, what: format!("cannot {action} it: {cause}") }
            }
            other => Self::new(directory, None, other),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.offset {
            Some(offset) => write!(f, "{} at offset {offset}: {}", self.path, self.what),
            None => write!(f, "{}: {}", self.path, self.what),
        }
    }
}

/// The engine's message for an I/O error says to start the node again. These commands run no node, so this gives
/// other advice.
pub fn explain(fault: Fault) -> anyhow::Error {
    match fault {
        Fault::Io { action, path, cause } => {
            anyhow::anyhow!("cannot {action} {path}: {cause}; fix the disk or the path, and try again")
        }
        other => other.into(),
    }
}
