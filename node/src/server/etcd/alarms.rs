//! `Maintenance.Alarm`: lists the alarms of both origins, and raises or disarms those that are set by hand.

use matchpoint_client::etcd::alarm_request::AlarmAction;
use matchpoint_client::etcd::{AlarmMember, AlarmRequest, AlarmType};
use matchpoint_replication::REPLACING_ETCD;

use crate::error::Error;
use crate::observe::etcd_alarms;
use crate::server::shared::{Backend, CallContext};
use crate::write::Command;

/// Those that follow from the node's state, and those that it knows to have been raised by hand.
pub(super) fn standing(backend: &Backend) -> Vec<AlarmMember> {
    let mut alarms = etcd_alarms(&backend.member);
    if let Some(rules) = backend.policy.last_rules() {
        alarms.retain(|alarm| !rules.alarms().contains(alarm));
        alarms.extend(rules.alarms());
    }
    alarms
}

/// Returns the alarms that the request has listed, raised or disarmed.
pub(super) async fn answer(call: &CallContext, request: AlarmRequest) -> Result<Vec<AlarmMember>, Error> {
    let named = AlarmMember { member_id: request.member_id, alarm: request.alarm };
    // A node without a master still lists what it knows.
    if call.member.watch_status().borrow().master.is_some() {
        call.reads.try_to_linearize().await;
    }
    let is_raised = call.policy.rules().await?.alarms().contains(&named);
    match request.action() {
        AlarmAction::Get => {
            let is_asked_for =
                |listed: &AlarmMember| [AlarmType::None, listed.alarm()].contains(&request.alarm());
            return Ok(standing(call).into_iter().filter(is_asked_for).collect());
        }
        AlarmAction::Activate if request.alarm() == AlarmType::None => return Ok(Vec::new()),
        AlarmAction::Deactivate if !is_raised => return Ok(Vec::new()),
        AlarmAction::Activate | AlarmAction::Deactivate => {}
    }
    call.require_protocol(REPLACING_ETCD, "have alarms raised by hand").await?;
    call.submit(Command::Alarm(request)).await?;
    let done = if request.action() == AlarmAction::Activate { "raised" } else { "disarmed" };
    tracing::warn!(
        "alarm: {} of member {:x} is {done} by hand",
        named.alarm().as_str_name(),
        named.member_id
    );
    Ok(vec![named])
}
