//! A member that runs inside its user's program.

use std::io;
use std::path::Path;

use futures_util::{StreamExt, stream};
use matchpoint_client::Client;
use matchpoint_replication::Connection;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::node::{CurrentMember, Environment, Node};
use crate::config::{Config, StartError};

/// The buffer in each direction between the member and its client.
const PIPE_BYTES: usize = 256 << 10;

/// What a member is to its group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It decides the group's writes, and is in touch with a quorum. A master that is cut off learns so
    /// only after a while, so two members may briefly both say this. The later term is the true one.
    Master {
        /// Rises with each election.
        term: u64,
    },
    /// It follows a master.
    Replica {
        /// The master's name.
        master: String,
        /// Rises with each election.
        term: u64,
    },
    /// It knows of no master: it is starting, cut off or being healed, or an election is under way.
    Unknown,
}

/// A member's role as it changes. A role that lasts only briefly may be skipped.
///
/// ```no_run
/// # async fn example(member: matchpoint_node::Embedded) {
/// let mut roles = member.roles();
/// while let Some(role) = roles.next().await {
///     println!("the member is now {role:?}");
/// }
/// # }
/// ```
pub struct Roles(watch::Receiver<Role>);

impl Roles {
    /// Gives the present role at once, and then waits for each change. `None` once the member has stopped.
    pub async fn next(&mut self) -> Option<Role> {
        self.0.changed().await.ok()?;
        Some(self.0.borrow_and_update().clone())
    }
}

/// A member of a group, running on the caller's tokio runtime. Dropping it asks it to stop.
///
/// Its data directory is the same as that of `matchpoint serve`, and a group may have members of both kinds.
/// `examples/embedded.rs` is a whole program.
///
/// ```no_run
/// use matchpoint_node::{Config, Embedded};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let member = Embedded::start("data", Config::alone()).await?;
/// let client = member.client();
/// let stock = &client.open_database("stock").await?;
/// client.transact(|txn| async move { txn.put(stock, "apples", "12").await }).await?;
/// member.stop().await?;
/// # Ok(())
/// # }
/// ```
pub struct Embedded {
    client: Client,
    role: watch::Receiver<Role>,
    running: JoinHandle<Result<(), StartError>>,
    stop: DropGuard,
}

/// Keeps `role` up to date across the node's runs, until the node has stopped.
async fn publish_roles(mut members: CurrentMember, role: watch::Sender<Role>) -> Option<()> {
    let show = |now: Role| role.send_if_modified(|role| std::mem::replace(role, now.clone()) != now);
    loop {
        show(Role::Unknown);
        let member = members.wait_for(Option::is_some).await.ok()?.clone()?;
        let mut statuses = member.watch_status();
        loop {
            let member_status = *statuses.borrow_and_update();
            let term = member_status.term.0;
            show(match member_status.master {
                Some(master) if master == member.id() => Role::Master { term },
                Some(master) => Role::Replica { master: member.name_of(master).unwrap_or_default(), term },
                None => Role::Unknown,
            });
            tokio::select! {
                biased;
                changed = members.changed() => break changed.ok()?,
                _ = statuses.changed() => {}
            }
        }
    }
}

impl Embedded {
    /// Opens or creates the data in `directory`. It returns before the group has a master, and calls on its
    /// [`client`](Self::client) wait for one. See [`Config::alone`] and [`Config::member_of`].
    pub async fn start(directory: impl AsRef<Path>, config: Config) -> Result<Self, StartError> {
        let (pipes, mut accepted) = mpsc::channel::<Box<dyn Connection>>(1);
        let listener = stream::poll_fn(move |cx| accepted.poll_recv(cx)).chain(stream::pending()).boxed();
        let name = config.name.clone();
        let node = Node::start_with(config, Environment::of_directory(directory.as_ref()), listener).await?;
        let connect = move |_| {
            let pipes = pipes.clone();
            let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
            let stopped =
                |_| io::Error::new(io::ErrorKind::ConnectionRefused, "the embedded member has stopped");
            async move { pipes.send(Box::new(theirs)).await.map(|()| ours).map_err(stopped) }
        };
        let client = Client::with_connector([name], connect).expect("there is an endpoint");
        let (show, role) = watch::channel(Role::Unknown);
        let stop = CancellationToken::new();
        node.tasks().spawn("roles", publish_roles(node.member(), show));
        let running = tokio::spawn(node.run_until(stop.clone().cancelled_owned()));
        Ok(Self { client, role, running, stop: stop.drop_guard() })
    }

    /// A client that reaches this member with no socket. On a replica, writes are forwarded to the master.
    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// Subscribes to the member's role.
    pub fn roles(&self) -> Roles {
        let mut role = self.role.clone();
        role.mark_changed();
        Roles(role)
    }

    /// Lets the calls under way finish, takes a checkpoint, and unlocks the directory. An error says why
    /// the member had stopped by itself.
    pub async fn stop(self) -> Result<(), StartError> {
        drop(self.stop);
        self.running.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }
}
