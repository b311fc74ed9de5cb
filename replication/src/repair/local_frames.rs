//! Repairs damage that no member's copy of an entry covers.

use matchpoint_engine::{Damage, Gap};

use crate::repair::Repair;
use crate::repair::in_place::Outcome;
use crate::runtime::errors::Halt;

impl Repair {
    /// `gap` is absent if the frame at the place is sound by now, or its file is gone.
    pub(super) async fn repair_local(&self, _damage: &Damage, gap: Option<&Gap>) -> Result<Outcome, Halt> {
        Ok(if gap.is_some() { Outcome::Hopeless } else { Outcome::Repaired })
    }
}
