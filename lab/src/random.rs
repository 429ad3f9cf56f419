//! Reproducible random streams.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// The stream for one `purpose` and `index` under `seed`.
///
/// Streams with different keys are independent, so no result depends on the order in which they are used.
pub fn random_stream(seed: u64, purpose: &str, index: u64) -> ChaCha8Rng {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&seed.to_le_bytes());
    for (position, byte) in purpose.bytes().enumerate() {
        key[8 + position % 24] ^= byte;
    }
    let mut stream = ChaCha8Rng::from_seed(key);
    stream.set_stream(index);
    stream
}

/// The stream for a `purpose` that only chooses what to measure, or in which order.
///
/// It has no seed, since a real lab has none: the next settings follow from the counts so far and from nothing else.
/// That is what lets a stored run resume and replay.
pub fn planning_stream(purpose: &str, index: u64) -> ChaCha8Rng {
    random_stream(0, purpose, index)
}
