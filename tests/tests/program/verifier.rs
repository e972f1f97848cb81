//! How much work the kernel's verifier has with the program.

use xdpdns::host::has_tcx;
use xdpdns::xdp::EntryPoint;

use crate::rig::Rig;

/// The kernel gives up at a million. A loop outside a stage can multiply the count, by more on some
/// kernels than on others.
const BUDGET: u32 = 250_000;

#[test]
fn the_verifier_stays_far_below_its_limit_with_and_without_diagnostics() {
    // A kernel without tcx is never given the others.
    let entry_points = &EntryPoint::ALL[..if has_tcx() { 4 } else { 2 }];
    for diagnostics in [false, true] {
        let rig = Rig::load(diagnostics, entry_points);
        for &entry_point in entry_points {
            let info = rig.info(entry_point);
            let processed = (info.verified_instruction_count())
                .expect("the kernel reports the count from Linux 5.16");
            println!("{processed} instructions for {entry_point:?} with diagnostics {diagnostics}");
            assert!(processed <= BUDGET);
        }
    }
}
