//! Sequences. Each is a record of the next number that has not been given out.

use matchpoint_client::v1::{Allocate, Numbers, Sequence};
use matchpoint_engine::DatabaseId;

use crate::error::{Error, Kind};
use crate::etcd::{Abort, Evaluation};
use crate::proto::SequenceState;

const SEQUENCES: DatabaseId = DatabaseId::SEQUENCES;

fn missing(name: &str) -> Error {
    Kind::NotFound.because(format!("there is no sequence {name:?}"))
}

impl Evaluation<'_> {
    pub(crate) fn create_sequence(
        &mut self,
        Sequence { name, start, step, bound }: &Sequence,
    ) -> Result<(), Abort> {
        if self.table_value::<SequenceState>(SEQUENCES, name)?.is_some() {
            return Err(Kind::Exists.because(format!("sequence {name:?} exists already")).into());
        }
        let bound = bound.unwrap_or(if *step > 0 { i64::MAX } else { i64::MIN });
        self.set_table_value(SEQUENCES, name, &SequenceState { next: Some(*start), step: *step, bound })
    }

    pub(crate) fn drop_sequence(&mut self, name: &str) -> Result<(), Abort> {
        if self.remove_table_value(SEQUENCES, name)? { Ok(()) } else { Err(missing(name).into()) }
    }

    pub(crate) fn allocate(
        &mut self,
        Allocate { sequence: name, count }: &Allocate,
    ) -> Result<Numbers, Abort> {
        let SequenceState { next, step, bound } =
            self.table_value(SEQUENCES, name)?.ok_or_else(|| missing(name))?;
        let exhausted =
            || Kind::Exhausted.because(format!("sequence {name:?} has reached its bound, {bound}"));
        let first = next.ok_or_else(exhausted)?;
        let left = (i128::from(bound) - i128::from(first)) / i128::from(step) + 1;
        let count = left.min((*count).into());
        let next = (count < left).then(|| (i128::from(first) + count * i128::from(step)) as i64);
        self.set_table_value(SEQUENCES, name, &SequenceState { next, step, bound })?;
        Ok(Numbers { first, step, count: count as u32 })
    }
}
