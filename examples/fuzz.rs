//! Runs the fuzz target that `CARPORT_FUZZ` names, after writing its seeds into the current folder.
#![no_main]

use std::sync::LazyLock;

use carport::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("CARPORT_FUZZ").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name).expect("CARPORT_FUZZ must name a target");
    for (number, seed) in (target.seeds)().into_iter().enumerate() {
        std::fs::write(format!("seed-{number}"), seed).expect("the current folder must be writable");
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| (TARGET.run)(input));
