//! Hashing and checking passwords, and slowing down those who guess.
//!
//! A hash takes a core and megabytes of memory, and anyone who can connect can ask for one. So only one runs at
//! a time, in a blocking job. Failures are rate-limited by source address, by user, and by the pair of both.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use matchpoint_client::limits::{MAX_NAME_BYTES, MAX_PASSWORD_BYTES};
use matchpoint_replication::{Host, blocking};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use crate::error::{Error, Kind};

/// Each takes a core, and the memory of a hash.
const MAX_HASHING: usize = 1;
const MAX_WAITING: usize = 256;
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
const ARGON2_ITERATIONS: u32 = 2;

/// Failures with the same key count against the same limit.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum RateKey {
    Pair(Option<IpAddr>, String),
    Source(Option<IpAddr>),
    User(String),
}

impl RateKey {
    /// How many failures pass at once, and how long each then takes to be forgiven. One source's failures for a
    /// user are forgiven more slowly than all of that user's, so one source cannot lock the user out.
    fn limit(&self) -> (u32, Duration) {
        match self {
            Self::Pair(..) => (5, Duration::from_secs(5)),
            Self::Source(_) | Self::User(_) => (100, Duration::from_secs(1)),
        }
    }
}

/// When each key's failures will all be forgiven. The map stays small, because each entry has cost a hash.
#[derive(Default)]
pub(super) struct Attempts(Mutex<BTreeMap<RateKey, Instant>>);

fn rate_keys(source: Option<IpAddr>, user: &str) -> [RateKey; 3] {
    // One machine commonly has a whole /64.
    let source = source.map(|address| match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    });
    [RateKey::Pair(source, user.into()), RateKey::Source(source), RateKey::User(user.into())]
}

impl Attempts {
    pub fn allow(&self, source: Option<IpAddr>, user: &str, now: Instant) -> Result<(), Error> {
        let wait = |key: RateKey| {
            let (burst, each) = key.limit();
            self.0
                .lock()
                .get(&key)
                .map_or(Duration::ZERO, |&until| (until - now).saturating_sub(each * (burst - 1)))
        };
        match rate_keys(source, user).map(wait).into_iter().max().filter(|wait| !wait.is_zero()) {
            Some(wait) => Err(Kind::Busy
                .because(format!("too many log-ins have failed; try again in {} s", wait.as_secs() + 1))),
            None => Ok(()),
        }
    }

    pub fn note_failure(&self, source: Option<IpAddr>, user: &str, now: Instant) {
        let forgiven_at = &mut *self.0.lock();
        forgiven_at.retain(|_, until| *until > now);
        for key in rate_keys(source, user) {
            let (_, each) = key.limit();
            *forgiven_at.entry(key).or_insert(now) += each;
        }
    }
}

/// Outlasts the runs of a node.
pub(crate) struct Logins {
    host: Arc<dyn Host>,
    hasher: Argon2<'static>,
    hashing: Arc<Semaphore>,
    waiting: Semaphore,
    attempts: Arc<Attempts>,
}

fn bad_password() -> Error {
    Kind::BadPassword.because("the user or the password is wrong")
}

impl Logins {
    pub fn new(host: Arc<dyn Host>, memory_kib: u32) -> Self {
        let cost = Params::new(memory_kib.max(Params::MIN_M_COST), ARGON2_ITERATIONS, 1, None)
            .expect("the costs are in range");
        Self {
            host,
            hasher: cost.into(),
            hashing: Semaphore::new(MAX_HASHING).into(),
            waiting: Semaphore::new(MAX_WAITING),
            attempts: Arc::default(),
        }
    }

    async fn wait_for_permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        let busy = || Kind::Busy.because("too many passwords are waiting to be checked");
        let _waiting = self.waiting.try_acquire().map_err(|_| busy())?;
        timeout(TURN_TIMEOUT, self.hashing.clone().acquire_owned())
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(busy)
    }

    pub fn random_bytes<const N: usize>(&self) -> [u8; N] {
        std::array::from_fn(|_| self.host.random() as u8)
    }

    /// A job that hashes `password` with a new salt.
    fn hash_job(&self, password: String) -> impl FnOnce() -> String + Send + use<> {
        let hasher = self.hasher.clone();
        let salt = SaltString::encode_b64(&self.random_bytes::<16>()).expect("it is short");
        move || hasher.hash_password(password.as_bytes(), &salt).expect("the password is short").to_string()
    }

    pub async fn hash(&self, password: String) -> Result<String, Error> {
        let permit = self.wait_for_permit().await?;
        let hash = self.hash_job(password);
        Ok(blocking(&*self.host, move || (hash(), permit).0).await)
    }

    /// `hash` is absent if `user` has no password or does not exist. A decoy is hashed then, so that the time of
    /// the answer does not reveal which users exist.
    pub async fn verify(
        &self,
        source: Option<IpAddr>,
        user: &str,
        password: String,
        hash: Option<&str>,
    ) -> Result<(), Error> {
        if user.len() > MAX_NAME_BYTES || password.len() > MAX_PASSWORD_BYTES {
            return Err(bad_password());
        }
        self.attempts.allow(source, user, Instant::now())?;
        let permit = self.wait_for_permit().await?;
        // Those who waited beside this attempt may have failed meanwhile.
        let now = Instant::now();
        self.attempts.allow(source, user, now)?;
        let hasher = self.hasher.clone();
        let decoy = self.hash_job(password.clone());
        let attempts = self.attempts.clone();
        let user = user.to_owned();
        let hash = hash.map(String::from);
        // The job counts the failure, since it runs on if the caller leaves.
        blocking(&*self.host, move || {
            let _permit = permit;
            match hash.as_deref().and_then(|hash| PasswordHash::new(hash).ok()) {
                Some(hash) if hasher.verify_password(password.as_bytes(), &hash).is_ok() => return Ok(()),
                Some(_) => {}
                None => drop(std::hint::black_box(decoy())),
            }
            attempts.note_failure(source, &user, now);
            Err(bad_password())
        })
        .await
    }
}
