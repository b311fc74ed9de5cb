use super::*;
use crate::membership::precheck::Precheck;
use crate::raft::types::ChangeMembers;
use crate::testing::fixtures::*;
use crate::transport::hello::Greeting;

fn named(id: u64) -> Who {
    Who::Name(peer(id).name)
}

fn add(id: u64, address: &str, is_read_replica: bool) -> Change {
    Change::Add { name: Some(peer(id).name), address: address.into(), is_read_replica }
}

/// Node 1 is the master.
fn decide_with(
    precheck: &Precheck,
    change: Change,
    found: Option<Greeting>,
    is_repeated: bool,
) -> Result<ChangePlan, Denial> {
    let proto::Change { who, action } = change.encode(NodeId(99));
    ChangeRules {
        precheck,
        master: NodeId(1),
        willing: &precheck.present,
        found: found.as_ref(),
        is_repeated,
    }
    .decide(who.as_ref(), &action.unwrap())
}

fn decide(precheck: &Precheck, change: Change) -> Result<ChangePlan, Kind> {
    decide_with(precheck, change, None, false).map_err(|denial| denial.kind())
}

fn is_proposed(decision: Result<ChangePlan, Kind>) -> bool {
    matches!(decision, Ok(ChangePlan::Propose(..)))
}

#[test]
fn a_voter_is_removed_only_if_those_at_work_stay_a_majority() {
    for (voters, absent, removed, is_allowed) in [
        (3, &[][..], 2, true),
        (3, &[3], 3, true),
        (3, &[3], 2, false),
        (3, &[3], 1, false),
        (2, &[], 2, true),
        (1, &[], 1, false),
        (4, &[4], 2, true),
        (5, &[4, 5], 2, false),
        (5, &[4, 5], 4, true),
    ] {
        let precheck = precheck(members(&Vec::from_iter(1..=voters), &[]), absent);
        match decide(&precheck, Change::Remove(named(removed))) {
            decision if is_allowed => assert!(is_proposed(decision), "{voters} {absent:?} {removed}"),
            decision => assert_eq!(decision, Err(Kind::CostsQuorum), "{voters} {absent:?} {removed}"),
        }
    }
    let refusal =
        decide_with(&precheck(members(&[1, 2, 3], &[]), &[3]), Change::Remove(named(2)), None, false);
    let why =
        "removing n2 would leave 1 of 2 voters at work, which is no majority; bring back or remove n3 first";
    assert_eq!(refusal.unwrap_err().why, why);
}

#[test]
fn the_master_hands_over_before_it_is_removed_and_needs_a_successor() {
    let all = precheck(members(&[1, 2, 3], &[4]), &[]);
    assert_eq!(decide(&all, Change::Remove(named(1))), Ok(ChangePlan::HandOver));
    let remove_master = |precheck: &Precheck, willing: [u64; 2]| {
        let proto::Change { who, action } = Change::Remove(named(1)).encode(NodeId(99));
        let willing = &willing.map(NodeId).into();
        let rules = ChangeRules { precheck, master: NodeId(1), willing, found: None, is_repeated: false };
        rules.decide(who.as_ref(), &action.unwrap()).map_err(|denial| denial.kind())
    };
    assert_eq!(remove_master(&all, [1, 4]), Err(Kind::CostsQuorum), "n4 has no vote");
    let without_n5 = precheck(members(&[1, 2, 3, 4, 5], &[]), &[5]);
    assert_eq!(remove_master(&without_n5, [1, 4]), Ok(ChangePlan::HandOver));
    assert_eq!(remove_master(&without_n5, [1, 5]), Err(Kind::CostsQuorum), "n5 is absent");
}

#[test]
fn a_change_that_may_have_been_made_is_not_refused_for_having_been_made() {
    let all = precheck(members(&[1, 2, 3], &[]), &[]);
    for (change, kind) in
        [(Change::Remove(named(4)), Kind::NotFound), (Change::Promote(named(2)), Kind::VotesAlready)]
    {
        assert_eq!(decide(&all, change.clone()), Err(kind));
        assert_eq!(decide_with(&all, change, None, true), Ok(ChangePlan::Done));
    }
    assert_eq!(decide(&all, add(3, "host3:1", false)), Ok(ChangePlan::Done));
}

#[test]
fn names_and_addresses_are_unique_and_voters_are_limited() {
    let all = precheck(members(&[1, 2, 3], &[]), &[]);
    assert_eq!(decide(&all, add(3, "other:1", false)), Err(Kind::NameTaken));
    assert_eq!(decide(&all, add(4, "host3:1", false)), Err(Kind::AddressTaken));
    let by_another_name = decide_with(&all, add(4, "alias:1", false), Some(answer(formed(3))), false);
    assert_eq!(by_another_name.unwrap_err().kind(), Kind::AddressTaken);
    let full = precheck(members(&Vec::from_iter(1..=9), &[]), &[]);
    assert_eq!(decide(&full, add(0, "host0:1", false)), Err(Kind::TooMany));
    assert!(is_proposed(decide(&full, add(0, "host0:1", true))));
}

#[test]
fn a_name_that_returns_elsewhere_outdates_the_address_in_the_members_settings() {
    let decision = decide(&precheck(members(&[1, 2], &[]), &[]), add(3, "new:1", false));
    let Ok(ChangePlan::Propose(ChangeMembers::AddNodes(records), _)) = decision else {
        panic!("{decision:?}")
    };
    assert_eq!(records[&99].former_addresses, ["host3:1"]);
}

#[test]
fn only_a_member_that_has_caught_up_is_promoted() {
    let mut all = precheck(edited(&members(&[1], &[2]), |id, record| record.is_read_replica = id == 2), &[]);
    assert!(is_proposed(decide(&all, Change::Promote(Who::Id(NodeId(2))))));
    all.caught_up.remove(&NodeId(2));
    assert_eq!(decide(&all, Change::Promote(named(2))), Err(Kind::NotCaughtUp));
}

#[test]
fn a_voter_that_the_quorum_needs_moves_only_to_where_it_answers() {
    let (short, update) =
        (precheck(members(&[1, 2, 3], &[]), &[3]), |id| Change::Update(named(id), "new:1".into()));
    assert_eq!(decide(&short, update(2)), Err(Kind::CostsQuorum));
    assert!(matches!(
        decide_with(&short, update(2), Some(answer(formed(2))), false),
        Ok(ChangePlan::Propose(..))
    ));
    assert!(is_proposed(decide(&short, update(3))));
    assert_eq!(decide(&precheck(members(&[1, 2, 3], &[]), &[]), update(1)), Ok(ChangePlan::HandOver));
}

#[test]
fn nothing_changes_under_the_first_protocol() {
    let old = precheck(edited(&members(&[1, 2, 3], &[]), |_, record| record.protocol = 1), &[3]);
    let denial = decide_with(&old, add(4, "host4:1", false), None, false).unwrap_err();
    assert!(denial.kind() == Kind::NotYet && denial.why.contains("start n3 with"), "{denial:?}");
}

#[test]
fn nobody_is_added_until_the_record_has_an_address_that_reaches_the_master() {
    let mut moved = precheck(edited(&members(&[1], &[]), |_, record| record.address = "old:1".into()), &[]);
    assert_eq!(decide(&moved, add(2, "host2:1", false)), Err(Kind::Unsettled));
    moved.answers[0].0.address = "0.0.0.0:1".into();
    assert_eq!(decide(&moved, add(2, "host2:1", false)), Err(Kind::BadAddress));
}

#[test]
fn a_malformed_name_or_address_is_refused_by_the_master_too() {
    let (all, long) = (precheck(members(&[1], &[]), &[]), "x".repeat(1 << 20));
    let long_name =
        Change::Add { name: Some(long.clone()), address: "host2:1".into(), is_read_replica: false };
    for change in [
        long_name,
        add(2, &format!("{long}:1"), false),
        add(2, " host2:1", false),
        Change::Update(named(1), "".into()),
    ] {
        assert_eq!(decide(&all, change), Err(Kind::BadAddress));
    }
}
