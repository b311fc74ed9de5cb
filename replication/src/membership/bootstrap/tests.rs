use matchpoint_engine::Seed;

use super::*;
use crate::config::Config;
use crate::config::protocol::PROTOCOL;
use crate::membership::addresses::locate;
use crate::raft::members::encode_membership;
use crate::testing::fixtures::*;
use crate::transport::hello::Greeting;

fn step_with(config: &Config, identity: &Identity, answers: &[Greeting]) -> Result<BootstrapStep, Halt> {
    NodeSetup { config, identity, path: "dir" }.step(answers, GROUP)
}

fn step(identity: &Identity, answers: &[Greeting]) -> Result<BootstrapStep, Halt> {
    step_with(&config(identity.node.0), identity, answers)
}

fn check(config: &Config, identity: &Identity, answers: &[Greeting]) -> Option<Refusal> {
    let setup = NodeSetup { config, identity, path: "dir" };
    match setup.check_settings().and_then(|()| setup.check_peers(answers)) {
        Ok(()) => None,
        Err(Halt::Refusal(refusal)) => Some(refusal),
        Err(other) => panic!("{other}"),
    }
}

fn adopt(charter: Charter) -> BootstrapStep {
    BootstrapStep::Adopt(
        charter.clone(),
        CommittedMembership { vlsn: Vlsn(0), membership: charter.membership },
    )
}

fn knowing(id: u64, committed: CommittedMembership) -> Identity {
    Identity { roll: Some(committed), ..formed(id) }
}

#[test]
fn only_the_first_name_founds_and_only_when_all_have_met() {
    let waiting = |text: &str| BootstrapStep::WaitFor(text.into());
    assert_eq!(step(&fresh(1), &[answer(fresh(2)), silent(3)]).unwrap(), waiting("n3 at host3:1 (refused)"));
    assert_eq!(
        step(&fresh(2), &[answer(fresh(1)), answer(fresh(3))]).unwrap(),
        waiting("n1 to found the group")
    );
    assert_eq!(step(&fresh(1), &[answer(fresh(2)), answer(fresh(3))]).unwrap(), adopt(charter()));
}

#[test]
fn a_group_is_founded_on_the_protocol_that_all_speak() {
    let mut old = answer(fresh(3));
    old.1.as_mut().unwrap().protocol = None;
    let membership = encode_membership(&edited(&members(&[1, 2, 3], &[]), |_, record| record.protocol = 1));
    assert_eq!(
        step(&fresh(1), &[answer(fresh(2)), old]).unwrap(),
        adopt(Charter { membership, ..charter() })
    );
    let held_back = Config { protocol: 1, ..config(1) };
    assert_eq!(check(&held_back, &formed(1), &[]), Some(Refusal::Outdated { agreed: PROTOCOL, spoken: 1 }));
}

#[test]
fn a_first_member_adopts_the_charter_from_any_peer() {
    assert_eq!(step(&fresh(3), &[silent(1), answer(formed(2))]).unwrap(), adopt(charter()));
}

#[test]
fn a_wiped_node_founds_no_second_group_and_joins_once_it_is_admitted() {
    for third in [silent(3), answer(fresh(3))] {
        let asking_to_join = step(&fresh(11), &[answer(formed(2)), third]).unwrap();
        assert!(
            matches!(asking_to_join, BootstrapStep::AskToJoin { group: GROUP, .. }),
            "{asking_to_join:?}"
        );
    }
    let admitted = committed(9, &members(&[1, 2, 3], &[11]));
    let step = step(&fresh(11), &[answer(knowing(2, admitted.clone())), silent(3)]);
    assert_eq!(step.unwrap(), BootstrapStep::Adopt(charter(), admitted));
}

#[test]
fn a_node_that_joins_or_knows_of_a_group_founds_none_and_lets_nobody_found_one_with_it() {
    let joining = Config { join: vec!["host2:1".into()], ..Config::alone(peer(1)) };
    let healed = Identity { roll: Some(committed(9, &members(&[1, 2, 3], &[]))), ..fresh(12) };
    for (config, identity) in [(joining, &fresh(1)), (Config::alone(peer(2)), &healed)] {
        let waiting = BootstrapStep::WaitFor("a member of the group at host3:1 (refused)".into());
        assert_eq!(step_with(&config, identity, &[silent(3)]).unwrap(), waiting);
    }
    let waiting = BootstrapStep::WaitFor("n2 at host2:1 (it waits for a group that exists already)".into());
    assert_eq!(step(&fresh(1), &[answer(healed), answer(fresh(3))]).unwrap(), waiting);
}

#[test]
fn only_a_master_is_believed_that_a_new_node_is_not_listed() {
    let mut answers = [answer(knowing(1, committed(9, &members(&[1, 2], &[])))), silent(2)];
    assert!(matches!(step(&fresh(13), &answers), Ok(BootstrapStep::WaitFor(_))));
    answers[0].1.as_mut().unwrap().is_master = true;
    assert!(matches!(step(&fresh(13), &answers), Err(Halt::Refusal(Refusal::Stranger { .. }))));
}

#[test]
fn a_group_starts_from_one_backup_and_a_restored_node_joins_no_other_group() {
    let seed = |revision| Some(Seed { revision, checksum: 1 });
    let seeded = |id, revision| Identity { seed: seed(revision), ..fresh(id) };
    let founded = step(&fresh(1), &[answer(seeded(2, 5)), answer(fresh(3))]).unwrap();
    assert_eq!(founded, adopt(Charter { seed: seed(5), ..charter() }));
    let waiting = step(&fresh(1), &[answer(seeded(2, 5)), answer(seeded(3, 6))]).unwrap();
    assert_eq!(waiting, BootstrapStep::WaitFor("n3 at host3:1 (it was restored from another backup)".into()));
    let refused = step(&seeded(11, 5), &[answer(formed(2)), silent(3)]);
    assert!(matches!(refused, Err(Halt::Refusal(Refusal::Stranger { .. }))));
}

#[test]
fn a_peer_with_another_name_or_other_peers_holds_up_the_group() {
    let (_, as_third) = answer(fresh(3));
    let mut other_peers = answer(fresh(3));
    other_peers.1.as_mut().unwrap().names.pop();
    let expected = "n2 at host2:1 (it answers as n3) and n3 at host3:1 (its --peers names n1, n2)";
    assert_eq!(
        step(&fresh(1), &[(peer(2), as_third), other_peers]).unwrap(),
        BootstrapStep::WaitFor(expected.into())
    );
}

#[test]
fn only_the_minority_counts_as_foreign_unless_it_has_been_recovered_from_this_group() {
    let other = |id, superseded| {
        answer(Identity {
            charter: Some(Charter { group: GroupId(8), superseded, ..charter() }),
            ..fresh(id)
        })
    };
    let check = |answers: &[Greeting]| check(&config(1), &formed(1), answers);
    assert_eq!(check(&[other(2, vec![]), silent(3)]), None);
    let growing = knowing(1, committed(9, &members(&[1], &[2, 3])));
    assert_eq!(self::check(&config(1), &growing, &[other(2, vec![]), other(3, vec![])]), None);
    assert!(matches!(check(&[other(2, vec![]), other(3, vec![])]), Some(Refusal::OtherGroup { .. })));
    assert!(matches!(check(&[other(2, vec![GROUP]), answer(formed(3))]), Some(Refusal::Superseded { .. })));
}

#[test]
fn a_node_is_removed_only_by_a_membership_later_than_its_own() {
    let (own, without) = (knowing(13, committed(20, &members(&[1, 2], &[13]))), members(&[1, 2], &[]));
    assert_eq!(check(&config(3), &own, &[answer(knowing(1, committed(10, &without)))]), None);
    let refusal = check(&config(3), &own, &[answer(knowing(1, committed(30, &without)))]);
    assert!(matches!(refusal, Some(Refusal::Removed { .. })));
}

#[test]
fn peers_override_the_record_but_not_with_an_address_that_has_been_left() {
    let moved = edited(&members(&[1, 2, 3, 4], &[]), |id, record| {
        record.former_addresses.extend((id == 3).then(|| record.address.clone()));
        record.address = format!("new{id}:1");
    });
    let addresses: Vec<_> = locate(&config(1), &moved).into_iter().map(|peer| peer.address).collect();
    assert_eq!(addresses, ["host1:1", "host2:1", "new3:1", "new4:1"]);
}
