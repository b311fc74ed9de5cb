//! The specification of the key-value workload: what each call does to a plain map.
//!
//! It shares no code with the node's evaluation.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use matchpoint_client::etcd::KeyValue;

/// Keys go by number, and sort as their numbers do.
pub type Keys = Range<u32>;

pub fn key(number: u32) -> Bytes {
    format!("k{number:03}").into()
}

pub type State = BTreeMap<Bytes, KeyValue>;

#[derive(Clone, Debug)]
pub enum Call {
    /// At `revision`, or at the newest if that is 0.
    Get {
        keys: Keys,
        revision: i64,
        serializable: bool,
    },
    /// The first two keys from one end, and how many there are. `revision` is as for a get.
    Page {
        keys: Keys,
        revision: i64,
        is_descending: bool,
    },
    Put {
        key: u32,
        value: Bytes,
    },
    Delete {
        keys: Keys,
    },
    /// A transaction. If `key` was last written at `expected`, it puts that key and the next. Either
    /// way it then counts all keys, and reads those around them.
    Swap {
        key: u32,
        expected: i64,
        value: Bytes,
    },
    Compact {
        revision: i64,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    pub revision: i64,
    pub wrote: bool,
    /// What a call read, or what a put or delete replaced.
    pub pairs: Vec<KeyValue>,
    /// What a page or a swap has counted, and otherwise 0.
    pub count: usize,
}

fn select(state: &State, keys: &Keys) -> Vec<KeyValue> {
    state.range(key(keys.start)..key(keys.end)).map(|(_, pair)| pair.clone()).collect()
}

fn write(state: &mut State, number: u32, value: &Bytes, revision: i64) -> Option<KeyValue> {
    let (key, value) = (key(number), value.clone());
    let (create_revision, version) =
        state.get(&key).map_or((revision, 1), |old| (old.create_revision, old.version + 1));
    state.insert(
        key.clone(),
        KeyValue { key, create_revision, mod_revision: revision, version, value, lease: 0 },
    )
}

impl Call {
    pub const ALL_KEYS: Keys = 0..999;
    pub const PAGE_KEYS: usize = 2;

    pub fn swap_writes(key: u32) -> Keys {
        key..key + 2
    }

    pub fn swap_reads(key: u32) -> Keys {
        key.saturating_sub(1)..key + 3
    }

    pub fn is_linearizable(&self) -> bool {
        !matches!(self, Self::Get { serializable: true, .. })
    }

    /// Runs the call on a store whose states so far are `states`, the first at revision 1. Returns the
    /// answer, and the state after it.
    pub fn run(&self, states: &[State]) -> (Answer, State) {
        let (revision, mut state) = (states.len() as i64, states[states.len() - 1].clone());
        let mut count = 0;
        let (wrote, pairs) = match self {
            Self::Get { keys, revision: 0, .. } => (false, select(&state, keys)),
            Self::Get { keys, revision, .. } => {
                (false, states.get(*revision as usize - 1).map_or(Vec::new(), |past| select(past, keys)))
            }
            Self::Page { keys, revision, is_descending } => {
                let read = if *revision == 0 { Some(&state) } else { states.get(*revision as usize - 1) };
                let mut pairs = read.map_or(Vec::new(), |state| select(state, keys));
                count = pairs.len();
                if *is_descending {
                    pairs.reverse();
                }
                pairs.truncate(Self::PAGE_KEYS);
                (false, pairs)
            }
            Self::Put { key, value } => {
                (true, write(&mut state, *key, value, revision + 1).into_iter().collect())
            }
            Self::Delete { keys } => {
                let deleted = select(&state, keys);
                deleted.iter().for_each(|pair| _ = state.remove(&pair.key));
                (!deleted.is_empty(), deleted)
            }
            Self::Swap { key: number, expected, value } => {
                let swaps = state.get(&key(*number)).map_or(0, |pair| pair.mod_revision) == *expected;
                if swaps {
                    Self::swap_writes(*number)
                        .for_each(|number| _ = write(&mut state, number, value, revision + 1));
                }
                count = select(&state, &Self::ALL_KEYS).len();
                (swaps, select(&state, &Self::swap_reads(*number)))
            }
            Self::Compact { .. } => (false, Vec::new()),
        };
        (Answer { revision: revision + i64::from(wrote), wrote, pairs, count }, state)
    }
}

fn label(value: &Bytes) -> impl fmt::Display {
    value.trim_ascii_end().escape_ascii()
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Get { keys, serializable: true, .. } => write!(f, "get {keys:?} serializably"),
            Self::Get { keys, revision: 0, .. } => write!(f, "get {keys:?}"),
            Self::Get { keys, revision, .. } => write!(f, "get {keys:?} at {revision}"),
            Self::Page { keys, revision, is_descending } => {
                write!(f, "{} page of {keys:?} at {revision}", if *is_descending { "last" } else { "first" })
            }
            Self::Put { key, value } => write!(f, "put {key} = {}", label(value)),
            Self::Delete { keys } => write!(f, "delete {keys:?}"),
            Self::Swap { key, expected, value } => {
                write!(f, "swap {key} from @{expected} to {}", label(value))
            }
            Self::Compact { revision } => write!(f, "compact at {revision}"),
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} revision {}", if self.wrote { "wrote" } else { "saw" }, self.revision)?;
        if self.count > 0 {
            write!(f, " of {} keys", self.count)?;
        }
        self.pairs
            .iter()
            .try_for_each(|p| write!(f, " {}={}@{}", label(&p.key), label(&p.value), p.mod_revision))
    }
}
