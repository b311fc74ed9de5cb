//! Sorts the ways in which a node's process ends by itself, so that the world can tell whether it should
//! have.

use matchpoint_engine::{DirectoryError, Fault};
use matchpoint_node::StartError;
use matchpoint_replication::{self as replication, Halt, Refusal};

use crate::trace::SimMark;

pub enum Exit {
    Clean,
    Failed { cause: Cause, message: String },
}

pub enum Cause {
    /// A call to the disk has failed. That is right only if the disk was made to fail, not if it is full.
    DiskError { marks: Vec<SimMark> },
    /// The node has learned that it is no member of its group.
    NoMember(SimMark),
    /// Nothing that the simulator does should stop a node in this way.
    Unexpected,
}

impl From<Result<(), StartError>> for Exit {
    fn from(result: Result<(), StartError>) -> Self {
        match result {
            Ok(()) => Self::Clean,
            Err(error) => Self::Failed { cause: Cause::of(&error), message: error.to_string() },
        }
    }
}

impl Cause {
    fn of(error: &StartError) -> Self {
        use replication::StartError::{Directory, Halt as Halted};
        let StartError::Member(error) = error else { return Self::Unexpected };
        match error {
            Halted(Halt::Fault(fault)) | Directory(DirectoryError::Fault(fault)) => Self::of_fault(fault),
            Halted(Halt::Refusal(Refusal::Removed { .. })) => Self::NoMember(SimMark::ExitedAsRemoved),
            Halted(Halt::Refusal(Refusal::Superseded { .. })) => Self::NoMember(SimMark::ExitedAsSuperseded),
            Halted(Halt::Refusal(Refusal::Stranger { .. })) => Self::NoMember(SimMark::ExitedAsStranger),
            _ => Self::Unexpected,
        }
    }

    fn of_fault(fault: &Fault) -> Self {
        let Fault::Io { action, .. } = fault else { return Self::Unexpected };
        if fault.is_volume_full() {
            return Self::Unexpected;
        }
        let marks = [
            (*action == "write").then_some(SimMark::HaltedOnFailedWrite),
            (*action == "sync").then_some(SimMark::HaltedOnFailedSync),
        ];
        Self::DiskError { marks: marks.into_iter().flatten().collect() }
    }
}
