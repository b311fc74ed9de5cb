//! Measures the storage engine alone, beside redb and sled. Its one argument is a directory on the disk to measure.

mod stores;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::stores::{ALL, Open, Pair, Store};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CACHE_BYTES: u64 = 16 << 20;
const KEY_BYTES: usize = 21;
const VALUE_BYTES: usize = 256;
const BATCH_PAIRS: usize = 256;
const SCAN_PAIRS: usize = 100;
const READ_TIME: Duration = Duration::from_secs(1);
const ROUNDS: usize = 3;
/// Each with its data's share of the cache, in percent.
const SIZES: [(&str, u64); 2] = [("half the cache", 50), ("ten times the cache", 1000)];
const WORK: [&str; 3] = ["Pairs written", "Point reads", "Scans of 100"];

/// Pairs in the order of their writing, which scatters them.
struct Data {
    keys: Vec<String>,
    /// The value of the key at each index starts at that index.
    noise: Vec<u8>,
    /// The indexes, in the order of their keys.
    sorted: Vec<usize>,
}

impl Data {
    fn new(bytes: u64) -> Self {
        let count = bytes as usize / (KEY_BYTES + VALUE_BYTES);
        let key = |index: usize| format!("pair/{:016x}", (index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let (keys, mut noise) = ((0..count).map(key).collect::<Vec<_>>(), vec![0; count + VALUE_BYTES]);
        rand::fill(&mut noise[..]);
        let mut sorted: Vec<_> = (0..count).collect();
        sorted.sort_by_key(|&index| &keys[index]);
        Self { keys, noise, sorted }
    }

    fn pair(&self, index: usize) -> Pair<'_> {
        (self.keys[index].as_bytes(), &self.noise[index..][..VALUE_BYTES])
    }

    fn write(&self, store: &mut dyn Store) -> Result<f64> {
        let (pairs, started): (Vec<_>, _) =
            ((0..self.keys.len()).map(|index| self.pair(index)).collect(), Instant::now());
        pairs.chunks(BATCH_PAIRS).try_for_each(|batch| store.write(batch))?;
        Ok(pairs.len() as f64 / started.elapsed().as_secs_f64())
    }

    /// Reads so many neighbouring pairs, and checks the count and the last of them.
    fn read(&self, store: &dyn Store, count: usize) -> Result<()> {
        let first = rand::random_range(0..=self.sorted.len() - count);
        let (start, last) = (self.pair(self.sorted[first]).0, self.pair(self.sorted[first + count - 1]));
        let (mut seen, mut is_right) = (0, false);
        let visit = &mut |pair: Pair| {
            seen += 1;
            is_right = seen == count && pair == last;
        };
        if count == 1 { store.get(start, visit) } else { store.scan(start, count, visit) }?;
        ensure!(is_right, "a read has not given what was written");
        Ok(())
    }
}

fn rate_of(mut operation: impl FnMut() -> Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < READ_TIME {
        (0..16).try_for_each(|_| operation())?;
        count += 16;
    }
    Ok(f64::from(count) / started.elapsed().as_secs_f64())
}

fn measure(open: Open, data: &Data, parent: &Path) -> Result<[f64; WORK.len()]> {
    let directory =
        tempfile::tempdir_in(parent).with_context(|| format!("cannot use {}", parent.display()))?;
    let mut store = open(directory.path(), CACHE_BYTES)?;
    let written = data.write(&mut *store)?;
    // The first run warms the cache.
    let read = |count| rate_of(|| data.read(&*store, count));
    Ok([written, read(1).and_then(|_| read(1))?, read(SCAN_PAIRS)?])
}

/// The median, and half the distance from the least to the greatest as a share of it.
fn summarize(mut rates: Vec<f64>) -> (f64, f64) {
    rates.sort_by(f64::total_cmp);
    let median = rates[rates.len() / 2];
    (median, (rates[rates.len() - 1] - rates[0]) / 2.0 / median)
}

fn main() -> Result<()> {
    let parent = match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [directory] if Path::new(directory).is_dir() => PathBuf::from(directory),
        _ => bail!("give one directory, which exists, on the disk to measure"),
    };
    println!("| A second | Data | {} | Ratio to the better |", ALL.map(|(name, _)| name).join(" | "));
    println!("{}|", "|---".repeat(ALL.len() + 3));
    for (size, percent) in SIZES {
        let (data, mut samples) = (Data::new(CACHE_BYTES * percent / 100), ALL.map(|_| Vec::new()));
        for _ in 0..ROUNDS {
            for ((name, open), samples) in ALL.into_iter().zip(&mut samples) {
                samples.push(measure(open, &data, &parent).context(name)?);
            }
        }
        for (index, work) in WORK.into_iter().enumerate() {
            let rates =
                samples.each_ref().map(|rounds| summarize(rounds.iter().map(|round| round[index]).collect()));
            let ratio = rates[0].0 / rates[1..].iter().map(|(median, _)| *median).fold(0.0, f64::max);
            let cells = rates.map(|(median, spread)| format!("{median:.0} ±{:.0}%", 100.0 * spread));
            println!("| {work} | {size} | {} | {ratio:.2}× |", cells.join(" | "));
        }
    }
    Ok(())
}
