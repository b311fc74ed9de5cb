//! Handing the master's role to another voter, named as the native API does or by its id as etcd's does.

use matchpoint_replication::TransferError;

use crate::error::{Error, Kind};
use crate::server::shared::CallContext;

pub(super) async fn transfer_to(call: &CallContext, name: &str) -> Result<(), Error> {
    call.confirm_root().await?;
    let transferred = call.closing.run_until_cancelled(call.member.transfer(name)).await;
    transferred.ok_or_else(Error::stopping)?.map_err(|error| match error {
        TransferError::Refused(why) => Kind::BadSuccessor.because(why),
        TransferError::NoMaster(why) => Kind::NoMaster.because(why),
    })
}

pub(crate) async fn transfer_to_id(call: &CallContext, id: u64) -> Result<(), Error> {
    let members = call.member.members().await.ok_or_else(Error::no_master)?;
    let voter = members.into_iter().find(|member| member.id.0 == id && member.votes);
    let voter = voter.ok_or_else(|| Kind::BadSuccessor.because(format!("no voter has the id {id:x}")))?;
    transfer_to(call, &voter.name).await
}
