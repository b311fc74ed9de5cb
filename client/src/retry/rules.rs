//! What a failed attempt leads to, for each kind of call.

use crate::error::Error;
use crate::protocol::v1::failure::Code;

/// Whether the next call goes to a node that has refused this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnRefusal {
    /// Any other node would refuse too.
    KeepNode,
    /// The refusal may be this node's own, as when it cannot take a backup.
    LeaveNode,
}

/// What follows a failed call that has no request id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AfterCall {
    pub leaves_node: bool,
    pub retries: bool,
}

/// [`Error::from_status`] gives `Unavailable` for a write only if it is certain that the write had no effect.
pub fn after_call(error: &Error, on_refusal: OnRefusal) -> AfterCall {
    AfterCall {
        leaves_node: on_refusal == OnRefusal::LeaveNode || !matches!(error, Error::Refused { .. }),
        retries: matches!(error, Error::Unavailable(_)),
    }
}

/// What is known about the earlier attempts of a native write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum History {
    /// None has taken effect, and none will.
    NotApplied,
    /// One may have taken effect, or may yet.
    InDoubt,
    /// One is in doubt, and a later one was refused.
    InDoubtThenRefused,
}

/// What follows a node's failure of a native write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterWrite {
    /// Send it again under the same id, to a node that is chosen anew.
    Resend { raises_doubt: bool },
    /// Send it again under a new id. This is safe only while no attempt is in doubt.
    RenewId,
    /// Ask the master what became of the id. Its answer also keeps an attempt that is still under way from applying.
    Resolve,
    /// No attempt has taken effect, and none will. The caller gets the earlier refusal, if there is one.
    RuledOut,
    /// The outcome cannot be found out.
    GiveUp,
    /// The failure is the write's result.
    Fail,
}

pub fn after_write(code: Code, history: History) -> AfterWrite {
    match (code, history) {
        (Code::OutcomeUnknown, _) => AfterWrite::Resend { raises_doubt: true },
        (Code::Unavailable | Code::Unauthenticated, _) => AfterWrite::Resend { raises_doubt: false },
        (Code::NotCommitted, _) => AfterWrite::RuledOut,
        (Code::IdOutOfTime, History::NotApplied) => AfterWrite::RenewId,
        // The master may have forgotten the result of an expired id.
        (Code::IdOutOfTime, _) => AfterWrite::GiveUp,
        // The master does not record these refusals under the id, so the attempt in doubt could still apply.
        (Code::TooFewReplicas | Code::Locked | Code::NoSpace, History::InDoubt) => AfterWrite::Resolve,
        (Code::TooFewReplicas | Code::Locked | Code::NoSpace, History::InDoubtThenRefused) => {
            AfterWrite::GiveUp
        }
        // A node of an earlier release refuses a change that it does not know, without looking at the id.
        // If the refusal is the id's recorded result instead, it comes back a second time and is then final.
        (Code::Invalid, History::InDoubt) => AfterWrite::Resolve,
        _ => AfterWrite::Fail,
    }
}

/// What follows a node's failure of a transaction's commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterCommit {
    /// The node has turned the id down and kept the transaction. Commit again under a new id.
    RenewId,
    /// The commit may take effect. It cannot be sent to another node, so ask the master what became of its id.
    Resolve,
    /// It had no effect, and the node is of no use for the next transaction.
    LeaveNode,
    /// It took effect, with less durability than was asked for.
    Committed,
    /// It had no effect.
    Fail,
}

pub fn after_commit(code: Code) -> AfterCommit {
    match code {
        Code::IdOutOfTime => AfterCommit::RenewId,
        Code::OutcomeUnknown => AfterCommit::Resolve,
        Code::Unavailable => AfterCommit::LeaveNode,
        Code::TooFewAcknowledgements => AfterCommit::Committed,
        _ => AfterCommit::Fail,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_codes() -> impl Iterator<Item = Code> {
        (0..).map_while(|number| Code::try_from(number).ok())
    }

    #[test]
    fn a_call_without_an_id_is_retried_only_if_it_had_no_effect() {
        let refused = Error::Refused { code: tonic::Code::NotFound, message: String::new() };
        let cases = [
            // The error and the rule, then whether it leaves the node and whether it retries.
            (Error::Unavailable(String::new()), OnRefusal::KeepNode, true, true),
            (Error::Unavailable(String::new()), OnRefusal::LeaveNode, true, true),
            (Error::Unknown(String::new()), OnRefusal::KeepNode, true, false),
            (refused.clone(), OnRefusal::KeepNode, false, false),
            (refused, OnRefusal::LeaveNode, true, false),
        ];
        for (error, on_refusal, leaves_node, retries) in cases {
            assert_eq!(after_call(&error, on_refusal), AfterCall { leaves_node, retries }, "{error:?}");
        }
    }

    #[test]
    fn each_failure_of_a_write_has_its_next_step() {
        use AfterWrite::*;
        let histories = [History::NotApplied, History::InDoubt, History::InDoubtThenRefused];
        let table = [
            (Code::OutcomeUnknown, [Resend { raises_doubt: true }; 3]),
            (Code::Unavailable, [Resend { raises_doubt: false }; 3]),
            (Code::Unauthenticated, [Resend { raises_doubt: false }; 3]),
            (Code::IdOutOfTime, [RenewId, GiveUp, GiveUp]),
            (Code::TooFewReplicas, [Fail, Resolve, GiveUp]),
            (Code::Locked, [Fail, Resolve, GiveUp]),
            (Code::NoSpace, [Fail, Resolve, GiveUp]),
            (Code::Invalid, [Fail, Resolve, Fail]),
            (Code::NotCommitted, [RuledOut; 3]),
        ];
        for code in all_codes() {
            let expected = table.iter().find(|row| row.0 == code).map_or([Fail; 3], |row| row.1);
            assert_eq!(histories.map(|history| after_write(code, history)), expected, "{code:?}");
        }
    }

    #[test]
    fn each_failure_of_a_commit_has_its_next_step() {
        let table = [
            (Code::IdOutOfTime, AfterCommit::RenewId),
            (Code::OutcomeUnknown, AfterCommit::Resolve),
            (Code::Unavailable, AfterCommit::LeaveNode),
            (Code::TooFewAcknowledgements, AfterCommit::Committed),
        ];
        for code in all_codes() {
            let expected = table.iter().find(|row| row.0 == code).map_or(AfterCommit::Fail, |row| row.1);
            assert_eq!(after_commit(code), expected, "{code:?}");
        }
    }
}
