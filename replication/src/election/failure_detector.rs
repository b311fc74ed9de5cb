//! A replica finds out that its master's process is gone, and does not wait for the election timers. After that,
//! or after a long silence, the survivors stand in turn.
//!
//! The master's lease only keeps elections from disturbing it; no read relies on it. So a replica that
//! lifts the lease by mistake costs an election at most, and only if a majority errs with it.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use matchpoint_vlsn::{NodeId, Term};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status};

use crate::member::{Formed, Member};
use crate::proto;
use crate::raft::types::RaftVote;
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;
use crate::transport::connections::{Client, causes, never_sent, within};

/// The survivors stand in turn, so that they do not split the vote. This many turns fit in a heartbeat.
const TURNS_PER_HEARTBEAT: u32 = 4;

#[derive(Default)]
pub(crate) struct FailureDetector {
    feed_ended: Notify,
    /// When this node last lifted a master's lease, and in which term.
    lifted: Mutex<Option<(Term, Instant)>>,
}

/// Lives as long as a stream of entries from the master.
pub(crate) struct FeedGuard(pub Arc<Formed>);

impl Drop for FeedGuard {
    fn drop(&mut self) {
        self.0.detector.feed_ended.notify_one();
    }
}

/// Silence, or a failure to reach the machine, says nothing of the process.
fn is_refusal(status: &Status) -> bool {
    let mut kinds = causes(status).filter_map(|error| error.downcast_ref()).map(io::Error::kind);
    match never_sent(status) {
        true => kinds.any(|kind| matches!(kind, ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset)),
        false => status.code() != Code::DeadlineExceeded,
    }
}

async fn is_gone(member: &Member, formed: &Formed, master: NodeId) -> bool {
    let Some(route) = formed.address_book.to(master) else { return false };
    let (timers, until) = (member.config.timers, Instant::now() + member.config.timers.lease);
    let call =
        async |mut client: Client| within(timers.heartbeat, client.hello(proto::HelloRequest {})).await;
    // A master that is stopping keeps its port for a while, and answers nothing on it.
    while Instant::now() < until {
        let Err(old) = call(route.connections().control).await else { break };
        // The old connection may have broken by itself, so a new one has to confirm it.
        let new = || call(route.bulk_client());
        if is_refusal(&old) && new().await.is_err_and(|status| is_refusal(&status)) {
            return true;
        }
        sleep(timers.heartbeat / TURNS_PER_HEARTBEAT).await;
    }
    false
}

/// Whether a master that this node gave up is in touch again. openraft leaves the lease off for the rest of the
/// term, so the caller has to refuse candidates in its place.
pub(crate) fn was_mistaken(member: &Member, formed: &Formed) -> bool {
    let (lifted, heard) = (*formed.detector.lifted.lock(), *formed.heard.lock());
    lifted.zip(heard).is_some_and(|((term, lifted_at), (heard_term, heard_at))| {
        [heard_term, member.store.term()] == [term; 2]
            && heard_at > lifted_at
            && heard_at.elapsed() < member.config.timers.lease
    })
}

fn vote_of(formed: &Formed) -> (RaftVote, Option<u64>) {
    let metrics = formed.raft.server_metrics();
    let server = metrics.borrow_watched();
    (server.vote, server.current_leader)
}

/// Asks for pre-votes in this node's turns, until an election begins or the timers are about to take over.
async fn stand(member: &Member, formed: &Formed, vote: RaftVote, master: u64) {
    let (timers, membership) = (member.config.timers, formed.membership());
    let survivors: Vec<_> = membership.voter_ids().filter(|&node| node != master).collect();
    let Some(place) = survivors.iter().position(|&node| node == member.id().0) else { return };
    let (turn, until) = (timers.heartbeat / TURNS_PER_HEARTBEAT, Instant::now() + timers.election_min);
    sleep(turn * place as u32).await;
    // The metrics would show a new vote only once it is saved, and a turn meanwhile would unseat the winner.
    while formed.raft.with_raft_state(|state| *state.vote_ref()).await.is_ok_and(|now| now == vote)
        && Instant::now() < until
    {
        _ = formed.raft.trigger().elect(true).await;
        sleep(turn * survivors.len() as u32).await;
    }
}

pub(crate) async fn keep(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let mut last_event = None;
    loop {
        formed.detector.feed_ended.notified().await;
        let (vote, Some(master)) = vote_of(&formed) else { continue };
        if master == member.id().0
            || !is_gone(&member, &formed, NodeId(master)).await
            || vote_of(&formed).0 != vote
        {
            continue;
        }
        let term = Term(vote.leader_id.term);
        member.store.events.emit_if_new(&mut last_event, Event::MasterGone { term });
        *formed.detector.lifted.lock() = Some((term, Instant::now()));
        // A transfer from the master to itself lifts the lease, and makes nobody stand.
        _ = formed.raft.handle_transfer_leader(TransferLeaderRequest::new(vote, master, None)).await;
        if member.may_stand(&formed) {
            stand(&member, &formed, vote, master).await;
        }
    }
}

/// openraft looks at its election timer only now and then, so two replicas often stand at once and split the vote.
pub(crate) async fn detect_silence(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (timers, mut tried) = (member.config.timers, None);
    loop {
        let heard = *formed.heard.lock();
        let Some((term, at)) = heard.filter(|_| heard != tried) else {
            sleep(timers.election_min).await;
            continue;
        };
        if at.elapsed() < timers.silence() {
            sleep_until(at + timers.silence()).await;
            continue;
        }
        tried = heard;
        if let (vote, Some(master)) = vote_of(&formed)
            && Term(vote.leader_id.term) == term
            && member.may_stand(&formed)
        {
            stand(&member, &formed, vote, master).await;
        }
    }
}
