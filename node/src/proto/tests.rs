//! Other releases read these messages from the wire and from disk, so their bytes must not change. Each
//! string here is what release 0.1.0 encodes. Add to them, and never edit one.

use matchpoint_client::etcd::{LeaseGrantRequest, RequestOp, ResponseOp};
use matchpoint_client::v1::{self, LockMode, Written};
use prost::Message;

use super::error::Kind;
use super::first::Question;
use super::inquiry::Section;
use super::write_reply::Verdict;
use super::write_request::Command;
use super::*;

#[track_caller]
fn assert_encoding<T: Message + Default + PartialEq>(message: T, expected_hex: &str) {
    let bytes = message.encode_to_vec();
    assert_eq!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().concat(), expected_hex);
    assert!(T::decode(&bytes[..]).unwrap() == message, "it decodes to another message");
}

const DATABASE: Database = Database { number: 17, duplicates: true };

fn error() -> Error {
    Error { kind: Kind::IdOutOfTime.into(), detail: "late".into(), time_ms: 300 }
}

fn caller() -> Caller {
    Caller { token: Some("t".into()), certified: Some("".into()), is_own: true }
}

fn dependency() -> Dependency {
    Dependency { database: 16, start: "a".into(), end: Some("".into()), revision: 300 }
}

fn change() -> RecordChange {
    RecordChange { database: 16, key: "k".into(), value: Some("".into()), ttl_ms: 300 }
}

fn written() -> Option<Written> {
    Some(Written { revision: 7, ..Default::default() })
}

#[test]
fn stored_values_keep_their_bytes() {
    assert_encoding(DATABASE, "08111001");
    assert_encoding(CatalogCounts { issued: 300, databases: 2 }, "08ac021002");
    assert_encoding(SequenceState { next: Some(0), step: -2, bound: -300 }, "0800100318d704");
    let claim =
        Claim { name: "n".into(), reads: vec![dependency()], writes: vec![change()], user: "u".into() };
    assert_encoding(claim, "0a016e120a08101201611a0020ac021a0a081012016b1a0020ac02220175");
    assert_encoding(
        PreparedChanges { changes: vec![change(), RecordChange::default()] },
        "0a0a081012016b1a0020ac020a00",
    );
    let result = RequestResult { number: 300, written: written(), error: Some(error()) };
    assert_encoding(RequestResults { results: vec![result] }, "0a1408ac02120210071a0b081f12046c61746518ac02");

    let user = User { password_hash: "h".into(), roles: vec!["r".into()] };
    let role = Role { permissions: vec![v1::Permission { read: true, ..Default::default() }] };
    let policy = Policy {
        key: Some("".into()),
        users: [("b".into(), user), ("a".into(), User::default())].into(),
        roles: [("r".into(), role)].into(),
        alarms: Vec::new(),
    };
    assert_encoding(policy, "0a0012030a0161120b0a016212060a01681201721a090a017212040a021001");
}

#[test]
fn forwarded_writes_keep_their_bytes() {
    let request = |command| WriteRequest { command: Some(command), ..Default::default() };
    let limited = WriteRequest { max_response_bytes: 300, ..request(Command::Tick(())) };
    assert_encoding(limited, "32004a0058ac02");
    let compact = WriteRequest { caller: caller(), ..request(Command::Compact(-1)) };
    assert_encoding(compact, "10ffffffffffffffffff014a070a017412001801");
    assert_encoding(request(Command::Operation(RequestOp::default())), "0a004a00");
    assert_encoding(request(Command::Grant(LeaseGrantRequest { ttl: 5, id: 6 })), "1a04080510064a00");
    assert_encoding(request(Command::Renew(300)), "20ac024a00");
    assert_encoding(request(Command::Revoke(0)), "28004a00");
    assert_encoding(request(Command::Tick(())), "32004a00");
    assert_encoding(request(Command::Adopt(v1::AdoptRequest::default())), "3a004a00");
    assert_encoding(request(Command::Native(Box::default())), "42020a004a00");
    let amendment = Amendment { change: v1::AccessChange::default(), secret: "s".into() };
    assert_encoding(request(Command::Amend(amendment.into())), "52050a001201734a00");

    let commit = Commit {
        dependencies: vec![dependency()],
        changes: vec![change()],
        owner: 300,
        prepare: Some(String::new()),
        name: "n".into(),
        databases: [("d".into(), DATABASE)].into(),
        user: "u".into(),
        rules_revision: 9,
    };
    let native =
        NativeWrite { write: v1::Write { durability: 1, ..Default::default() }, commit: Some(commit) };
    assert_encoding(
        native,
        "0a02100112360a0a08101201611a0020ac02120a081012016b1a0020ac02192c0100000000000022002a016e32\
         090a01641204081110013a01754009",
    );
}

#[test]
fn verdicts_keep_their_bytes() {
    let reply = |verdict| WriteReply { verdict: Some(verdict) };
    let done = Done {
        response: Some(ResponseOp::default()),
        revision: 2,
        vlsn: 3,
        ttl_s: 4,
        term: 5,
        written: written(),
        is_replay: true,
    };
    assert_encoding(reply(Verdict::Done(done)), "0a100a001002180320042805320210073801");
    assert_encoding(reply(Verdict::Refused(error())), "120b081f12046c61746518ac02");
    assert_encoding(reply(Verdict::Void(())), "1a00");
    assert_encoding(reply(Verdict::AwaitingSpace(())), "2200");
    assert_encoding(reply(Verdict::Blocked(Error::default())), "2a00");
}

#[test]
fn side_channel_messages_keep_their_bytes() {
    let first = |question| First { term: 300, question: Some(question) };
    let opening = OpenLockSession { name: "n".into(), life_ms: 300 };
    assert_encoding(first(Question::Lock(opening)), "08ac0212060a016e10ac02");
    assert_encoding(first(Question::HeldByAll(Entry { term: 1, vlsn: 300 })), "08ac021a05080110ac02");
    let inquiry = Inquiry { section: Section::Transactions.into(), seconds: 300, caller: Caller::default() };
    assert_encoding(first(Question::Report(inquiry)), "08ac022207080310ac021a00");
    assert_encoding(
        Answer { owner: 300, error: Some(error()), report: "{}".into() },
        "092c01000000000000120b081f12046c61746518ac021a027b7d",
    );
    let lock = LockRequest {
        database: DATABASE,
        database_name: "d".into(),
        key: Some("".into()),
        mode: LockMode::Exclusive.into(),
    };
    let locks = AcquireLocks { locks: vec![lock, LockRequest::default()], wait_ms: 300 };
    assert_encoding(locks, "0a0d0a04081110011201641a0020020a020a0010ac02");
}

#[test]
fn kinds_of_error_keep_their_numbers() {
    let names: Vec<_> = (0..=61).map(|number| format!("{:?}", Kind::try_from(number).unwrap())).collect();
    assert_eq!(
        names.join(" "),
        "OutcomeUnknown NoMaster Stopping Busy EmptyKey KeyNotFound ValueProvided LeaseProvided \
         LeaseNotFound TooManyOperations DuplicateKey InvalidSort InvalidCompare Compacted FutureRevision \
         RequestTooLarge ResponseTooLarge ReadTimedOut NoSpace LeaseExists TtlTooLarge SessionExpired \
         NotLeader NobodyLeads LeaderKeyMissing NotAdoptable Locked Conflict Deadlock TimedOut RolledBack \
         IdOutOfTime Invalid NotFound Exists Exhausted NotCommitted TooFewReplicas BadSuccessor \
         MemberNotFound MemberExists AddressTaken BadAddress CostsQuorum VotesAlready NotCaughtUp \
         MembersStay NoUser BadToken BadPassword Denied NotEnabled NoRootUser NoRootRole RootNeeded \
         UserExists UserNotFound RoleExists RoleNotFound RoleNotGranted PermissionNotGranted OldProtocol"
    );
}

#[test]
fn the_public_descriptors_list_none_of_these_messages() {
    let public = prost_reflect::DescriptorPool::decode(matchpoint_client::DESCRIPTORS).unwrap();
    assert!(public.files().any(|file| file.package_name() == "matchpoint.v1"));
    assert!(public.files().all(|file| file.package_name() != "matchpoint.node"));
}
