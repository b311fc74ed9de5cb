//! Checks that a decoder survives the garbled bytes that a failing disk or a peer might give it. For tests
//! only.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const SEEDS: u64 = 10_000;
/// A decoder may take this much for each byte of its input, and this much more.
const MAX_GROWTH: u64 = 256;
const SLACK_BYTES: u64 = 64 << 10;

/// Gives `$decode` garbled copies of `$samples`, which it must accept. It returns whether it has accepted its
/// bytes, and may neither panic nor take much memory. The calling crate needs `allocation-counter`.
#[macro_export]
macro_rules! feed_garbage {
    ($samples:expr, $decode:expr) => {
        $crate::garbage::feed($samples, $decode, |work| allocation_counter::measure(work).bytes_max)
    };
}

fn garble(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    let place = rng.random_range(0..=bytes.len());
    let stretch = place..bytes.len().min(place + rng.random_range(1..=8));
    match rng.random_range(0..8) {
        0 => bytes.truncate(place),
        1 => bytes[stretch].fill(0xff),
        2 => bytes[stretch].fill(0),
        3 => bytes[stretch].fill_with(|| rng.random()),
        4 => _ = bytes.drain(stretch),
        5 => _ = bytes.splice(place..place, bytes[stretch].repeat(rng.random_range(1..50))),
        // The largest number that a varint can hold, in place of a small one.
        6 => _ = bytes.splice(place..bytes.len().min(place + 1), [0xff; 9].into_iter().chain([1])),
        _ => bytes[stretch].iter_mut().take(1).for_each(|byte| *byte ^= 1 << rng.random_range(0..8)),
    }
}

/// `measure` gives the most memory that its work has held.
pub fn feed(samples: &[Vec<u8>], decode: impl Fn(&[u8]) -> bool, measure: impl Fn(&mut dyn FnMut()) -> u64) {
    assert!(samples.iter().all(|sample| decode(sample)), "a sample is refused as it is");
    let mut refused = 0;
    for (seed, sample) in (0..SEEDS).zip(samples.iter().cycle()) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut bytes = sample.clone();
        (0..rng.random_range(1..=3)).for_each(|_| garble(&mut bytes, rng));
        let measured =
            catch_unwind(AssertUnwindSafe(|| measure(&mut || refused += u64::from(!decode(&bytes)))));
        let used_bytes = measured.unwrap_or_else(|_| panic!("seed {seed} makes the decoder panic"));
        let length = bytes.len() as u64;
        assert!(
            used_bytes <= MAX_GROWTH * length + SLACK_BYTES,
            "seed {seed} takes {used_bytes} bytes for {length}"
        );
    }
    assert!(refused > SEEDS / 10, "only {refused} were refused");
}
