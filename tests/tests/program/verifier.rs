//! How much work the kernel's verifier has with the program.

use crate::rig::Rig;

/// The kernel gives up at a million. The program needs about a third of this budget, and one branch
/// whose states the verifier cannot merge multiplies the count, by more on some kernels than others.
const BUDGET: u32 = 150_000;

#[test]
fn the_verifier_stays_far_below_its_limit_with_and_without_diagnostics() {
    for diagnostics in [false, true] {
        let info = Rig::load(diagnostics).program.xdp().unwrap().info();
        let processed = (info.unwrap().verified_instruction_count())
            .expect("the kernel reports the count from Linux 5.16");
        println!("{processed} instructions with diagnostics {diagnostics}");
        assert!(processed <= BUDGET);
    }
}
