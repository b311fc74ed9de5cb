//! [`Client`]: how one is made, and its settings. Its calls are in `native/`, `etcd_api/` and `admin/`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::Instant;

use crate::connection::dialer::{Dialer, ETCD_PING_INTERVAL, PING_INTERVAL};
use crate::connection::options::ConnectOptions;
use crate::error::Error;
use crate::protocol::v1::{Durability, Token};
use crate::routing::node::Node;
use crate::routing::selector::Selector;
use crate::session::Session;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// How fresh a read must be. No read ever shows a write that is later rolled back.
///
/// ```no_run
/// # use matchpoint_client::{Consistency, Database, Error};
/// # async fn example(users: Database) -> Result<(), Error> {
/// // Another process can be given the token as text, and then read at any node.
/// let written = users.put("ada", "Lovelace").await?;
/// let name = users.with_consistency(Consistency::AtLeast(written.token)).get("ada").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// It shows every write that was committed before it was made, and this client's own. Needs a quorum.
    #[default]
    Linearizable,
    /// It shows this client's own writes, and those of its clones. Needs no quorum once the node has them.
    OwnWrites,
    /// It shows the write of this token, or fails with [`Error::RolledBack`].
    AtLeast(Token),
    /// It shows every write that was committed this long ago, and this client's own.
    MaxLag(Duration),
    /// Whatever the node has.
    Any,
}

/// A client of one group. It keeps to one node until that fails, then finds another that is in touch
/// with a master.
///
/// The native calls start at [`database`](Self::database) and [`transact`](Self::transact). They go to the
/// master if it is among the endpoints. If a replica has answered sooner, or mastership has moved, the client
/// finds the master in the background and moves there. A write whose answer is lost is sent again, and
/// takes effect once.
///
/// The calls that take etcd's messages see the default database. Such a write is sent again only when it is
/// certain that it had no effect.
///
/// Clones share their connections, and read each other's writes.
///
/// ```no_run
/// # use matchpoint_client::{Client, Durability, Error};
/// # async fn example() -> Result<(), Error> {
/// let client = Client::new(["db1.example:2379", "db2.example:2379", "db3.example:2379"])?
///     .with_timeout(std::time::Duration::from_secs(5))
///     .with_durability(Durability::All);
/// client.open_database("users").await?.put("ada", "Lovelace").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    dialer: Dialer,
    pub(crate) selector: Arc<Selector>,
    pub(crate) session: Arc<Session>,
    pub(crate) timeout: Duration,
    pub(crate) durability: Durability,
    pub(crate) consistency: Consistency,
}

fn selector(
    dialer: &Dialer,
    endpoints: impl IntoIterator<Item = impl AsRef<str>>,
    session: &Arc<Session>,
) -> Result<Arc<Selector>, Error> {
    let node = |text: &str| dialer.dial(text).map(|(address, link)| Node { address, link });
    let nodes = endpoints.into_iter().map(|text| node(text.as_ref())).collect::<Result<_, _>>()?;
    Selector::new(nodes, session.clone()).map(Arc::new)
}

impl Client {
    /// Takes `HOST:PORT`, `http://HOST:PORT` or `unix:PATH` for each node, and connects on first use. Must be
    /// called inside a tokio runtime.
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::with_options(endpoints, ConnectOptions::new())
    }

    /// Like [`new`](Self::new), with TLS or a user. With TLS, an endpoint is `HOST:PORT` or `https://HOST:PORT`.
    pub fn with_options(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        options: ConnectOptions,
    ) -> Result<Self, Error> {
        Self::dial(Dialer::new(options, PING_INTERVAL)?, endpoints)
    }

    /// Like [`new`](Self::new), for a cluster of etcd itself. It serves only the calls of etcd's API.
    pub fn for_etcd(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::for_etcd_with_options(endpoints, ConnectOptions::new())
    }

    /// Like [`for_etcd`](Self::for_etcd), with TLS or a user.
    pub fn for_etcd_with_options(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        options: ConnectOptions,
    ) -> Result<Self, Error> {
        Self::dial(Dialer::new(options, ETCD_PING_INTERVAL)?, endpoints)
    }

    /// Like [`new`](Self::new), over connections that `connect` makes to each of the `nodes`, by any name.
    pub fn with_connector<C, F>(
        nodes: impl IntoIterator<Item = impl AsRef<str>>,
        connect: impl Fn(String) -> F + Clone + Send + 'static,
    ) -> Result<Self, Error>
    where
        C: AsyncRead + AsyncWrite + Send + Unpin + 'static,
        F: Future<Output = io::Result<C>> + Send + 'static,
    {
        let names: Vec<Arc<str>> = nodes.into_iter().map(|name| name.as_ref().into()).collect();
        Self::dial(Dialer::with_connector(&names, connect), names)
    }

    /// A client with the same settings that uses only these endpoints, such as a nearby replica's. The two
    /// read each other's writes.
    ///
    /// After [`with_connector`](Self::with_connector), the names that were given there still go through the
    /// connector. Any other endpoint is reached over TCP.
    ///
    /// ```no_run
    /// # use matchpoint_client::{Client, Consistency, Error};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let nearby = client.via(["replica.example:2379"])?.with_consistency(Consistency::OwnWrites);
    /// client.database("users").put("ada", "Lovelace").await?;
    /// assert!(nearby.database("users").get("ada").await?.is_some());
    /// # Ok(())
    /// # }
    /// ```
    pub fn via(&self, endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Ok(Self { selector: selector(&self.dialer, endpoints, &self.session)?, ..self.clone() })
    }

    fn dial(dialer: Dialer, endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let session = Arc::default();
        Ok(Self {
            selector: selector(&dialer, endpoints, &session)?,
            dialer,
            session,
            timeout: DEFAULT_TIMEOUT,
            durability: Durability::default(),
            consistency: Consistency::default(),
        })
    }

    /// Limits each call, retries included. The default is 15 seconds, and more than a year counts as one.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// Sets when this client's writes and commits are answered. The default is [`Durability::Majority`].
    pub fn with_durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Sets how fresh this client's reads and snapshots are. The default is [`Consistency::Linearizable`].
    pub fn with_consistency(self, consistency: Consistency) -> Self {
        Self { consistency, ..self }
    }

    /// The token of the latest native write by this client or a clone.
    pub fn last_token(&self) -> Option<Token> {
        self.session.last_token()
    }

    /// The deadline of a call that starts now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }
}
