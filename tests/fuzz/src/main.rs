//! One libFuzzer binary for every target. `cargo xtask fuzz` sets its variables.

#![no_main]

#[path = "../../tests/parsers/targets/mod.rs"]
mod targets;

use std::{env, fs, path::PathBuf, sync::LazyLock};

use targets::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("XDPDNS_FUZZ_TARGET").expect("XDPDNS_FUZZ_TARGET names a target");
    let found = targets::ALL.iter().find(|target| target.name == name);
    found.expect("XDPDNS_FUZZ_TARGET names a known target")
});

fn write_seeds() {
    let Some(corpus) = env::var_os("XDPDNS_FUZZ_CORPUS").map(PathBuf::from) else {
        return;
    };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.check)(input);
});
