//! Moving the master, by the native API and by etcd's.

use matchpoint_replication::TransferError;

use crate::error::{Error, Kind};
use crate::server::Api;

impl Api {
    pub(crate) async fn transfer_to(&self, name: &str) -> Result<(), Error> {
        self.confirm_root().await?;
        let transferred = self.closing.run_until_cancelled(self.member.transfer(name)).await;
        transferred.ok_or_else(Error::stopping)?.map_err(|error| match error {
            TransferError::Refused(why) => Kind::BadSuccessor.because(why),
            TransferError::NoMaster(why) => Kind::NoMaster.because(why),
        })
    }

    pub(crate) async fn transfer_to_id(&self, id: u64) -> Result<(), Error> {
        let members = self.member.members().await.ok_or_else(Error::no_master)?;
        let voter = members.into_iter().find(|member| member.id.0 == id && member.votes);
        let voter = voter.ok_or_else(|| Kind::BadSuccessor.because(format!("no voter has the id {id:x}")))?;
        self.transfer_to(&voter.name).await
    }
}
