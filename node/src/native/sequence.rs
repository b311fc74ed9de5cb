//! Sequences. Each is a record of the next number that has not been given out.

use matchpoint_client::v1::{Allocate, Numbers, Sequence};
use matchpoint_engine::DatabaseId;

use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation};
use crate::proto::SequenceState;

const SEQUENCES: DatabaseId = DatabaseId::SEQUENCES;

fn missing(name: &str) -> Error {
    Kind::NotFound.because(format!("there is no sequence {name:?}"))
}

pub(crate) fn create_sequence(
    evaluation: &mut Evaluation,
    Sequence { name, start, step, bound }: &Sequence,
) -> Result<(), Abort> {
    if evaluation.table_value::<SequenceState>(SEQUENCES, name)?.is_some() {
        return Err(Kind::Exists.because(format!("sequence {name:?} exists already")).into());
    }
    let bound = bound.unwrap_or(if *step > 0 { i64::MAX } else { i64::MIN });
    evaluation.set_table_value(SEQUENCES, name, &SequenceState { next: Some(*start), step: *step, bound })
}

pub(crate) fn drop_sequence(evaluation: &mut Evaluation, name: &str) -> Result<(), Abort> {
    if evaluation.remove_table_value(SEQUENCES, name)? { Ok(()) } else { Err(missing(name).into()) }
}

pub(crate) fn allocate(
    evaluation: &mut Evaluation,
    Allocate { sequence: name, count }: &Allocate,
) -> Result<Numbers, Abort> {
    let SequenceState { next, step, bound } =
        evaluation.table_value(SEQUENCES, name)?.ok_or_else(|| missing(name))?;
    let exhausted = || Kind::Exhausted.because(format!("sequence {name:?} has reached its bound, {bound}"));
    let first = next.ok_or_else(exhausted)?;
    let left = (i128::from(bound) - i128::from(first)) / i128::from(step) + 1;
    let count = left.min((*count).into());
    let next = (count < left).then(|| (i128::from(first) + count * i128::from(step)) as i64);
    evaluation.set_table_value(SEQUENCES, name, &SequenceState { next, step, bound })?;
    Ok(Numbers { first, step, count: count as u32 })
}
