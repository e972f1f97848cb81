//! The soak, for a few seconds. In a binary of its own, its flood disturbs no other test.

use std::process::Command;

use anyhow::Result;
use lab::Output;

#[test]
fn a_short_soak_finds_no_fault() -> Result<()> {
    let mut soak = Command::new(env!("CARGO_BIN_EXE_soak"));
    soak.arg("--daemon").arg(lab::binary()?);
    let report = Output::of(soak.args(["--minutes", "0.1", "--seed", "53"]))?.success()?;
    assert!(report.ends_with("Passed.\n"), "{report}");
    Ok(())
}
