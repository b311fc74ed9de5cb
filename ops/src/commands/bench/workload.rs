//! Which operations a run makes, on which keys.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use rand::distr::Distribution;
use rand::{random, random_range};
use rand_distr::Zipf;

use super::bank::OPENING_BALANCE;
use crate::arguments::{Bench, Workload};

const DEFAULT_KEYS: u32 = 100_000;
const DEFAULT_ACCOUNTS: u32 = 100;
const SCAN_RECORDS: u32 = 100;
/// The skew of the popular keys, as in YCSB.
const ZIPF_EXPONENT: f64 = 0.99;
/// Odd, so that multiplying by it permutes the numbers of [`KEY_BITS`].
const SCATTER: u64 = 0x9e_3779_b97f;
const KEY_BITS: u32 = 40;
/// Values are cut from this many random bytes, at any offset.
const NOISE_BYTES: usize = 4 << 20;

pub enum Operation {
    Put(Bytes),
    /// A key, and whether it is sure to exist.
    Get(Bytes, bool),
    /// The first key, and how many records to read.
    Scan(Bytes, u32),
    GetAndPut(Bytes),
    Transfer([Bytes; 2]),
}

pub struct Plan {
    pub workload: Workload,
    /// The prefix of all the run's keys.
    pub prefix: String,
    /// The keys with a lower index are written before the run.
    pub loaded: u64,
    next_index: AtomicU64,
    popularity: Zipf<f64>,
    noise: Bytes,
    value_bytes: usize,
}

impl Plan {
    pub fn new(&Bench { workload, keys, value_bytes, ref reuse, .. }: &Bench) -> Self {
        let loaded = keys.unwrap_or(match workload {
            Workload::Put | Workload::HotPut => 0,
            _ if workload.is_bank() => DEFAULT_ACCOUNTS,
            _ => DEFAULT_KEYS,
        });
        let mut noise = vec![0; NOISE_BYTES + value_bytes as usize];
        rand::fill(&mut noise[..]);
        Self {
            workload,
            prefix: reuse.clone().unwrap_or_else(|| format!("bench/{:04x}/", random::<u16>())),
            loaded: loaded.into(),
            next_index: u64::from(loaded).into(),
            popularity: Zipf::new(loaded.max(1).into(), ZIPF_EXPONENT).expect("both are in range"),
            noise: noise.into(),
            value_bytes: value_bytes as usize,
        }
    }

    /// Has 21 bytes. Neighbouring indexes give keys that are far apart.
    pub fn key(&self, index: u64) -> Bytes {
        format!("{}{:010x}", self.prefix, index.wrapping_mul(SCATTER) % (1 << KEY_BITS)).into()
    }

    pub fn value(&self) -> Bytes {
        let start = random_range(0..NOISE_BYTES);
        self.noise.slice(start..start + self.value_bytes)
    }

    pub fn first_value(&self) -> Bytes {
        if self.workload.is_bank() { OPENING_BALANCE.to_string().into() } else { self.value() }
    }

    pub fn draw(&self) -> Operation {
        use Operation::*;
        let rank = || self.popularity.sample(&mut rand::rng()) as u64 - 1;
        let (any, popular) = (|| self.key(random_range(0..self.loaded)), || self.key(rank()));
        let insert = || Put(self.key(self.next_index.fetch_add(1, Ordering::Relaxed)));
        let percentile = random_range(0..100);
        match self.workload {
            Workload::Put => insert(),
            Workload::Overwrite => Put(any()),
            Workload::HotPut => Put(self.key(0)),
            Workload::Get => Get(any(), true),
            Workload::Scan => Scan(any(), SCAN_RECORDS),
            Workload::Bank | Workload::BankLocks | Workload::BankAdds => {
                let from = random_range(0..self.loaded);
                Transfer(
                    [from, (from + random_range(1..self.loaded)) % self.loaded].map(|index| self.key(index)),
                )
            }
            Workload::YcsbA if percentile < 50 => Put(popular()),
            Workload::YcsbB if percentile < 5 => Put(popular()),
            Workload::YcsbD | Workload::YcsbE if percentile < 5 => insert(),
            Workload::YcsbF if percentile < 50 => GetAndPut(popular()),
            Workload::YcsbA | Workload::YcsbB | Workload::YcsbC | Workload::YcsbF => Get(popular(), true),
            Workload::YcsbD => {
                // The newest inserts may still be under way.
                let index = self.next_index.load(Ordering::Relaxed) - 1 - rank();
                Get(self.key(index), index < self.loaded)
            }
            Workload::YcsbE => Scan(popular(), random_range(1..=SCAN_RECORDS)),
        }
    }
}
