//! The one drill that does a live group no harm: the master hands over, and takes over again.

use anyhow::{Context, anyhow};
use matchpoint_client::v1::Role;
use matchpoint_client::{Client, Error};

use super::timeline::Timeline;
use super::workload::Workload;

pub async fn there_and_back(client: &Client, timeline: &Timeline, workload: &Workload) -> anyhow::Result<()> {
    let statuses: Vec<_> = client.status().await.into_iter().flat_map(|(_, status)| status).collect();
    let master = statuses.iter().find_map(|status| status.master.as_ref()).context("no node has a master")?;
    let mut refusal = anyhow!("no replica is among --endpoints; give every member's");
    for replica in statuses.iter().filter(|status| status.role() == Role::Replica) {
        timeline.note(format!("asks {master} to hand over to {}", replica.name));
        match client.transfer(&replica.name).await {
            Err(error @ Error::Refused { .. }) => refusal = error.into(),
            transferred => {
                transferred?;
                timeline.note(format!("sees that {} is master", replica.name));
                workload.progress().await?;
                client.transfer(master).await?;
                timeline.note(format!("sees that {master} is master again"));
                return Ok(());
            }
        }
        timeline.note(format!("is refused: {refusal}"));
    }
    Err(refusal)
}
