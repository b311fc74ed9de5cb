mod evaluation;
mod in_process;

use std::sync::Arc;

use futures_util::StreamExt;
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_replication::{Host, Member, SideChannel};
use matchpoint_vlsn::Term;
use prost::Message;

use super::lock_session;
use crate::config::Config;
use crate::memory::MemoryBudget;
use crate::native::LockTable;
use crate::proto::First;
use crate::proto::first::Question;
use crate::read::Reads;
use crate::write::Writes;

/// Starts the layers below this folder for a group of one, with a disk in memory and no port. Returns once it
/// has a master.
pub(crate) async fn start_alone(host: Arc<dyn Host>) -> (Arc<Member>, Arc<Reads>, Writes) {
    let config = Config::alone().member_config().unwrap();
    let cache_bytes = config.engine.cache_bytes;
    let no_peers = futures_util::stream::pending().boxed();
    let (member, outputs) =
        Member::start(config, host, Arc::new(MemoryDisk::default()), no_peers).await.unwrap();
    member.watch_status().wait_for(|status| status.master.is_some()).await.unwrap();

    let locks = Arc::<LockTable>::default();
    let writes =
        Writes::start(member.clone(), outputs.calls, None, locks.clone(), MemoryBudget::new(u64::MAX));
    let mut streams = outputs.consultations;
    let master = member.clone();
    member.tasks().spawn("lock sessions", async move {
        while let Some(stream) = streams.recv().await {
            tokio::spawn(serve_locks(master.clone(), locks.clone(), stream));
        }
        Ok(())
    });
    let reads = Arc::new(Reads::new(member.clone(), cache_bytes));
    reads.linearize().await.unwrap();
    (member, reads, writes)
}

async fn serve_locks(member: Arc<Member>, locks: Arc<LockTable>, mut stream: SideChannel) {
    let First { term, question } = First::decode(stream.incoming.next().await.unwrap()).unwrap();
    let Some(Question::Lock(opening)) = question else { panic!("these tests ask only for locks") };
    lock_session::serve(&member, locks, Term(term), opening, stream).await;
}
