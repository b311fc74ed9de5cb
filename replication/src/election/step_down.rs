//! A master whose disk hangs, or that can send but not receive, would go on sending heartbeats, and so keep
//! the others from electing another. It hands over instead.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use matchpoint_vlsn::{EntryId, NodeId};
use tokio::time::{sleep, timeout};

use crate::election::status::{MemberStatus, Role};
use crate::election::transfer::Successor;
use crate::member::{Formed, Member};
use crate::membership::discovery::{greet, replies};
use crate::raft::members::MembersExt;
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;

/// Hands over once a replica has long had on its disk what the master still waits to sync.
pub(crate) async fn when_disk_hangs(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (timers, mut standing, mut evaluations) = (member.config.timers, member.standing(), 0);
    loop {
        _ = standing.wait_for(|standing| standing.master == Some(member.id())).await;
        sleep(timers.heartbeat).await;
        let (last, end) = (member.engine().log_state().last, member.engine().entries_end());
        // An evaluation that waits for a read appends nothing, so the disk is given something else to sync.
        let now = member.evaluations.load(Ordering::Relaxed);
        let is_stuck = std::mem::replace(&mut evaluations, now) == now && now % 2 == 1;
        let synced =
            member.store.run(
                move |store| if is_stuck { store.engine.try_disk() } else { store.engine.sync_through(end) },
            );
        tokio::select! {
            biased;
            synced = synced => synced.map(drop)?,
            () = yield_when_outrun(&member, &formed, last) => {}
        }
    }
}

/// Runs for as long as the master waits to sync `last`.
async fn yield_when_outrun(member: &Member, formed: &Formed, last: Option<EntryId>) {
    let (timers, mut said) = (member.config.timers, None);
    let ahead = || {
        // A reply to a heartbeat waits for the replica's own sync, so a recent one shows that its disk works.
        let working = member.successors_heard(formed, 3 * timers.heartbeat).into_iter();
        let has_it =
            |successor: &Successor| successor.priority > 0 && successor.reported >= last.map(|id| id.vlsn);
        working.filter(has_it).max_by_key(|successor| (successor.reported, successor.priority))
    };
    loop {
        sleep(timers.heartbeat).await;
        if ahead().is_none() {
            continue;
        }
        // A disk that the members share stalls them all, and lets one finish only just before another.
        sleep(timers.lease - timers.heartbeat).await;
        let Some(successor) = ahead().filter(|_| member.leads()) else { continue };
        member.store.events.emit_if_new(&mut said, Event::DiskHangs);
        let (_pause, held) =
            (member.pause(), successor.reported.and_then(|vlsn| member.engine().id_of(vlsn)));
        if member.appoint(formed, &successor, held).await.is_ok() {
            sleep(timers.lease).await;
        }
    }
}

/// Hands over, once, when no voter has answered for as long as replicas put up with a silent master.
pub(crate) async fn when_isolated(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (timers, mut standing) = (member.config.timers, member.standing());
    let is_unheard =
        |now: &MemberStatus| now.role == Role::Master && now.master.is_none() && !member.is_paused();
    loop {
        _ = standing.wait_for(is_unheard).await;
        // Replicas that only wait for their disks miss heartbeats too, but they answer a greeting.
        let (patience, mut connections) =
            (timers.silence() - timers.lease, formed.address_book.connections());
        connections.retain(|connections| connections.peer.name != member.name());
        let greetings = join_all(
            connections.iter().map(|connections| timeout(patience, greet(&member.config, connections))),
        );
        let ((), answers) = tokio::join!(sleep(patience), greetings);
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        let members = formed.membership();
        let is_deaf = !replies(&answers).any(|reply| members.votes(NodeId(reply.node)));
        if is_deaf && is_unheard(&standing.borrow()) {
            member.hand_over(&formed, 2 * timers.silence()).await;
        }
        _ = standing.wait_for(|now| !is_unheard(now)).await;
    }
}
