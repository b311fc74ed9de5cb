//! The alarms that an operator raises by hand, through etcd's API. They are part of the policy, since they forbid
//! writes. Those that follow from a node's state are in [`crate::observe`].

use matchpoint_client::etcd::alarm_request::AlarmAction;
use matchpoint_client::etcd::{AlarmMember, AlarmRequest, AlarmType};

use super::Rules;
use super::change::store_policy;
use crate::error::Kind;
use crate::eval::{Abort, Evaluation};

const MAX_ALARMS: usize = 64;

impl Rules {
    pub fn alarms(&self) -> &[AlarmMember] {
        &self.policy.alarms
    }

    pub fn has_alarm(&self, kind: AlarmType) -> bool {
        self.alarms().iter().any(|raised| raised.alarm() == kind)
    }
}

/// Raises or disarms one alarm. Returns the new rules, unless that leaves them as they are.
pub(crate) fn set_alarm(
    evaluation: Evaluation,
    rules: &Rules,
    request: &AlarmRequest,
) -> Result<Option<Rules>, Abort> {
    let alarm = AlarmMember { member_id: request.member_id, alarm: request.alarm };
    let mut policy = rules.policy.clone();
    if request.action() != AlarmAction::Activate {
        policy.alarms.retain(|raised| *raised != alarm);
    } else if !policy.alarms.contains(&alarm) {
        policy.alarms.push(alarm);
    }
    if policy.alarms.len() > MAX_ALARMS {
        return Err(Kind::Invalid.because(format!("{MAX_ALARMS} alarms are raised already")).into());
    }
    store_policy(evaluation, rules, policy)
}
