use matchpoint_engine::Identity;

use super::*;
use crate::config::protocol::PROTOCOL;
use crate::raft::members::encode_membership;
use crate::testing::fixtures::*;

/// `reply` comes from the address of the last name.
fn next(members: &Members, reply: HelloReply, has_caught_up: bool) -> Option<ReconcileStep> {
    let mut precheck = precheck(members.clone(), &[]);
    let name = members.names().pop().unwrap();
    let address =
        precheck.answers.iter().map(|(peer, _)| peer).max_by_key(|peer| &peer.name).unwrap().address.clone();
    precheck.answers = vec![(Peer { name, address }, Ok(reply))];
    precheck.caught_up.retain(|_| has_caught_up);
    step(GROUP, &precheck)
}

fn reply(identity: Identity) -> HelloReply {
    answer(identity).1.unwrap()
}

fn asking_to_join(id: u64) -> HelloReply {
    HelloReply { joining_group: Some(GROUP.0), ..reply(fresh(id)) }
}

fn member(id: u64, own: &Members) -> HelloReply {
    HelloReply { membership: Some(encode_membership(own)), ..reply(formed(id)) }
}

fn admit(id: u64, replaced: Option<u64>) -> Option<ReconcileStep> {
    Some(ReconcileStep::Admit {
        node: NodeId(id),
        record: MemberRecord::new(peer(id), PROTOCOL),
        replaced: replaced.map(NodeId),
    })
}

#[test]
fn a_new_id_is_admitted_and_votes_only_once_it_has_caught_up() {
    let (old, joining) = (members(&[1, 2, 3], &[]), members(&[1, 2, 3], &[13]));
    assert_eq!(next(&old, asking_to_join(13), true), admit(13, None));
    assert_eq!(next(&joining, member(13, &old), false), None);
    let promotion = ReconcileStep::Promote { node: NodeId(13), old: Some(NodeId(3)) };
    assert_eq!(next(&joining, member(13, &joining), true), Some(promotion));
    assert_eq!(next(&joining, member(3, &old), true), Some(ReconcileStep::Drop(NodeId(13))));
    assert_eq!(next(&joining, asking_to_join(23), true), admit(23, Some(13)));
}

#[test]
fn a_replaced_voter_is_dismissed_and_other_data_is_left_alone() {
    let (old, new) = (members(&[1, 2, 3], &[]), members(&[1, 2, 13], &[]));
    assert_eq!(next(&new, member(3, &old), true), Some(ReconcileStep::Dismiss(NodeId(3), peer(3))));
    let mut foreign = member(3, &old);
    foreign.charter.as_mut().unwrap().group = 8;
    let outdated = HelloReply { protocol: Some(1), ..asking_to_join(23) };
    for stranger in [foreign, reply(fresh(23)), asking_to_join(24), outdated] {
        assert_eq!(next(&new, stranger, true), None);
    }
}

#[test]
fn a_new_voter_is_promoted_and_a_read_replica_is_not() {
    let joining = members(&[1, 2, 3], &[4]);
    assert_eq!(
        next(&joining, member(4, &joining), true),
        Some(ReconcileStep::Promote { node: NodeId(4), old: None })
    );
    let reading = edited(&joining, |id, record| record.is_read_replica = id == 4);
    assert_eq!(next(&reading, member(4, &reading), true), None);
}

#[test]
fn a_member_added_with_no_name_takes_any_free_one() {
    let id = 0xf000_0000_0000_0004;
    let members = edited(&members(&[1], &[id]), |own, record| {
        if own == id {
            (record.alias, record.name) = (Some(NodeId(id)), NodeId(id).to_string());
        }
    });
    let peer = Peer { name: NodeId(id).to_string(), address: String::new() };
    let step = step_for_newcomer(GROUP, &members, &peer, &asking_to_join(5));
    assert!(matches!(step, Some(ReconcileStep::Admit { record, .. })
            if record.name == "n5" && record.alias == Some(NodeId(id))));
    assert_eq!(step_for_newcomer(GROUP, &members, &peer, &asking_to_join(11)), None);
}

#[test]
fn the_protocol_rises_only_when_every_member_answers_and_speaks_it() {
    let old = edited(&members(&[1, 2, 3], &[]), |_, record| record.protocol = 1);
    assert_eq!(step(GROUP, &precheck(old.clone(), &[3])), None);
    let mut all = precheck(old, &[]);
    assert_eq!(step(GROUP, &all), Some(ReconcileStep::Agree(PROTOCOL)));
    all.answers[1].1.as_mut().unwrap().protocol = None;
    assert_eq!(step(GROUP, &all), None);
}

#[test]
fn an_address_is_recorded_where_a_member_is_found_unless_it_has_left_that() {
    let moved =
        edited(&members(&[1, 2, 3], &[]), |id, record| record.address += if id == 3 { "0" } else { "" });
    assert_eq!(step(GROUP, &precheck(moved.clone(), &[])), Some(ReconcileStep::Record(peer(3))));
    let updated = edited(&moved, |id, record| record.former_addresses.push(peer(id).address));
    assert_eq!(step(GROUP, &precheck(updated, &[])), None);
}
