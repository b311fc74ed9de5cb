//! Scenarios of the native API.

use matchpoint_client::{Durability, TokenStatus};

use super::*;

/// A master that is cut off goes on answering `local-*` writes for a moment, and its successor lacks them.
#[test]
fn a_write_of_each_local_durability_is_lost_in_a_failover_and_its_token_says_so() {
    let mut left = vec![Durability::LocalSync, Durability::LocalWrite, Durability::LocalBuffer];
    for seed in 0..40 {
        let mut settings = scenario_settings(3, seed);
        settings.workload = Workload { clients: 0, watchers: 0, transaction_workers: 8, ..settings.workload };
        assert_passes(run(settings, |world| {
            for _ in 0..3 {
                let (master, term) = world.working_master()?;
                world.cut(&[master], &world.others(master));
                world.next_master(term)?;
                world.heal();
                world.wait(millis(3000))?;
            }
            let transaction_history = world.clients.transaction_history();
            let lost = transaction_history
                .single_writes
                .iter()
                .filter(|write| write.statuses.contains(&TokenStatus::RolledBack));
            lost.for_each(|write| left.retain(|&durability| durability != write.durability));
            Ok(())
        }));
        if left.is_empty() {
            return;
        }
    }
    panic!("no write was seen to be lost at {left:?}");
}
