//! Members for unit tests. Node `13` is the second to go by the name `n3`.

use std::collections::BTreeMap;

use matchpoint_engine::{Charter, CommittedMembership, Identity};
use matchpoint_vlsn::{GroupId, NodeId, Vlsn};

use crate::config::Config;
use crate::config::peer::Peer;
use crate::config::protocol::PROTOCOL;
use crate::membership::discovery::introduce;
use crate::membership::precheck::Precheck;
use crate::raft::members::{MemberRecord, encode_membership};
use crate::raft::types::Members;
use crate::transport::hello::Greeting;

pub const GROUP: GroupId = GroupId(7);

pub fn peer(id: u64) -> Peer {
    Peer { name: format!("n{}", id % 10), address: format!("host{}:1", id % 10) }
}

pub fn members(voters: &[u64], others: &[u64]) -> Members {
    let records = voters.iter().chain(others).map(|&id| (id, MemberRecord::new(peer(id), PROTOCOL)));
    Members::new(vec![voters.iter().copied().collect()], records.collect::<BTreeMap<_, _>>()).unwrap()
}

pub fn edited(members: &Members, edit: impl Fn(u64, &mut MemberRecord)) -> Members {
    let mut records: BTreeMap<_, _> = members.nodes().map(|(&id, record)| (id, record.clone())).collect();
    records.iter_mut().for_each(|(&id, record)| edit(id, record));
    Members::new(members.get_joint_config().clone(), records).unwrap()
}

/// With `--peers` for n1 to n3.
pub fn config(id: u64) -> Config {
    Config { peers: (1..=3).map(peer).collect(), ..Config::alone(peer(id)) }
}

pub fn charter() -> Charter {
    let membership = encode_membership(&members(&[1, 2, 3], &[]));
    Charter { group: GROUP, membership, seed: None, superseded: Vec::new() }
}

pub fn committed(vlsn: u64, members: &Members) -> CommittedMembership {
    CommittedMembership { vlsn: Vlsn(vlsn), membership: encode_membership(members) }
}

pub fn fresh(id: u64) -> Identity {
    Identity::new(NodeId(id), peer(id).name)
}

pub fn formed(id: u64) -> Identity {
    Identity { charter: Some(charter()), ..fresh(id) }
}

pub fn answer(identity: Identity) -> Greeting {
    (peer(identity.node.0), Ok(introduce(&config(identity.node.0), identity)))
}

pub fn silent(id: u64) -> Greeting {
    (peer(id), Err("refused".into()))
}

/// All but `absent` answer, and have caught up.
pub fn precheck(members: Members, absent: &[u64]) -> Precheck {
    let ids: Vec<_> = members.nodes().map(|(&id, _)| id).collect();
    let answers =
        ids.iter().map(|&id| if absent.contains(&id) { silent(id) } else { answer(formed(id)) }).collect();
    let present = || ids.iter().filter(|id| !absent.contains(id)).map(|&id| NodeId(id)).collect();
    Precheck { members, logged_at: None, answers, present: present(), caught_up: present() }
}
