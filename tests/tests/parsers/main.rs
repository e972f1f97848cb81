//! A quick, seeded run of each target of `cargo xtask fuzz`.

mod targets;

use std::panic::catch_unwind;

use rand::{RngExt, SeedableRng, rngs::StdRng};

/// About a second's worth for all targets together.
const MUTANTS_OF_A_SEED: usize = 2000;

fn mutant(seed: &[u8], random: &mut StdRng) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..8) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, random.random()),
            2 => bytes[at] = random.random(),
            3 => bytes[at] = u8::MAX,
            _ => bytes[at] ^= 1 << random.random_range(0..8),
        }
    }
    bytes
}

#[test]
fn every_parser_takes_its_seeds_and_holds_on_their_mutants() {
    let mut random = StdRng::seed_from_u64(53);
    for target in targets::ALL {
        let (name, mut taken) = (target.name, 0);
        for seed in (target.seeds)() {
            assert!((target.check)(&seed), "{name} refuses {seed:02x?}");
            for _ in 0..MUTANTS_OF_A_SEED {
                let input = mutant(&seed, &mut random);
                let checked = catch_unwind(|| (target.check)(&input));
                taken += usize::from(checked.unwrap_or_else(|_| panic!("{name}: {input:02x?}")));
            }
        }
        assert!(taken > 10, "{name} took only {taken} mutants");
    }
}
