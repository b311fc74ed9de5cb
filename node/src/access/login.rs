//! Hashing and checking passwords, and slowing down those who guess.
//!
//! A hash takes a core and megabytes of memory, and anyone who can connect can ask for one. So only one runs at
//! a time, in a blocking job. Failures are rate-limited by source address, by user, and by the pair of both.
//! A wrong password that is repeated guesses nothing, so it counts only once, and costs no hash. Otherwise a client
//! with an old password would lock out one beside it that has the new.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use matchpoint_client::limits::{MAX_NAME_BYTES, MAX_PASSWORD_BYTES};
use matchpoint_replication::{Host, blocking};
use parking_lot::Mutex;
use ring::hmac;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use crate::error::{Error, Kind};

/// Each takes a core, and the memory of a hash.
const MAX_HASHING: usize = 1;
const MAX_WAITING: usize = 256;
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
const ARGON2_ITERATIONS: u32 = 2;
/// Each step doubles the time of a log-in. This one takes seconds, and etcd's default is 10.
const MAX_BCRYPT_COST: u32 = 16;
/// So many of the latest wrong passwords are recognized.
const REMEMBERED_FAILURES: usize = 1024;
/// Paces a client that repeats a wrong password, as a hash would.
const REPEAT_DELAY: Duration = Duration::from_millis(100);

/// Stands for one password, tried from one source against one stored hash. It tells nothing of the password.
type Fingerprint = [u8; 16];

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
    fingerprint_key: hmac::Key,
    failures: Arc<Mutex<VecDeque<Fingerprint>>>,
}

/// Refuses a hash of another store that could not be checked here.
pub(crate) fn check_bcrypt_hash(hash: &str) -> Result<(), Error> {
    match hash.parse::<bcrypt::HashParts>().map(|parts| parts.get_cost()) {
        Ok(4..=MAX_BCRYPT_COST) => Ok(()),
        _ => Err(Kind::Invalid
            .because(format!("the hash is not by bcrypt, with a cost from 4 to {MAX_BCRYPT_COST}"))),
    }
}

/// `None` if `hash` is by neither argon2 nor bcrypt.
fn is_password_of(hash: &str, password: &str, hasher: &Argon2) -> Option<bool> {
    if hash.starts_with("$2") {
        return bcrypt::verify(password, hash).ok();
    }
    Some(hasher.verify_password(password.as_bytes(), &PasswordHash::new(hash).ok()?).is_ok())
}

fn bad_password() -> Error {
    Kind::BadPassword.because("the user or the password is wrong")
}

impl Logins {
    pub fn new(host: Arc<dyn Host>, memory_kib: u32) -> Self {
        let cost = Params::new(memory_kib.max(Params::MIN_M_COST), ARGON2_ITERATIONS, 1, None)
            .expect("the costs are in range");
        let secret: [u8; 32] = std::array::from_fn(|_| host.random() as u8);
        Self {
            fingerprint_key: hmac::Key::new(hmac::HMAC_SHA256, &secret),
            failures: Arc::default(),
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

    fn fingerprint(
        &self,
        source: Option<IpAddr>,
        user: &str,
        password: &str,
        hash: Option<&str>,
    ) -> Fingerprint {
        let tag =
            hmac::sign(&self.fingerprint_key, format!("{:?}", (source, user, password, hash)).as_bytes());
        *tag.as_ref().first_chunk().expect("a tag has 32 bytes")
    }

    /// Whether the same attempt has failed lately.
    pub fn is_repeated(
        &self,
        source: Option<IpAddr>,
        user: &str,
        password: &str,
        hash: Option<&str>,
    ) -> bool {
        let fingerprint = self.fingerprint(source, user, password, hash);
        self.failures.lock().contains(&fingerprint)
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
        if self.is_repeated(source, user, &password, hash) {
            sleep(REPEAT_DELAY).await;
            return Err(bad_password());
        }
        self.attempts.allow(source, user, Instant::now())?;
        let permit = self.wait_for_permit().await?;
        // Those who waited beside this attempt may have failed meanwhile.
        let (failures, fingerprint) =
            (self.failures.clone(), self.fingerprint(source, user, &password, hash));
        if failures.lock().contains(&fingerprint) {
            return Err(bad_password());
        }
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
            match hash.and_then(|hash| is_password_of(&hash, &password, &hasher)) {
                Some(true) => return Ok(()),
                Some(false) => {}
                None => drop(std::hint::black_box(decoy())),
            }
            attempts.note_failure(source, &user, now);
            let failures = &mut *failures.lock();
            failures.truncate(REMEMBERED_FAILURES - 1);
            failures.push_front(fingerprint);
            Err(bad_password())
        })
        .await
    }
}
