//! Runs the simulator: `simulate FIRST_SEED END_SEED [SECONDS]`. It goes on after a failure.
//!
//! `simulate --harm FIRST_SEED END_SEED` harms a large store instead, plain and encrypted, for each seed.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bayou_core::testing::{Faults, Tally, harm_stores, simulate};

const MOST_FAILURES: usize = 20;
/// About 20 MB.
const HARMED_ROWS: usize = 15_000;

/// For the report of a panic that aborts.
static SEED: AtomicU64 = AtomicU64::new(0);

fn main() -> ExitCode {
    let harms = std::env::args().nth(1).is_some_and(|arg| arg == "--harm");
    let numbers: Result<Vec<u64>, _> =
        std::env::args().skip(1 + usize::from(harms)).map(|arg| arg.parse()).collect();
    let (seeds, limit) = match numbers.as_deref() {
        Ok(&[first, end]) => (first..end, Duration::MAX),
        Ok(&[first, end, seconds]) => (first..end, Duration::from_secs(seconds)),
        _ => {
            eprintln!(
                "usage: simulate [--harm] FIRST_SEED END_SEED [SECONDS]; BAYOU_TRACE=1 prints each step"
            );
            return ExitCode::from(2);
        }
    };
    if harms {
        for (kind, is_encrypted) in [("plain", false), ("encrypted", true)] {
            let mut tally = Tally::new();
            harm_stores(seeds.clone(), HARMED_ROWS, is_encrypted, &mut tally);
            println!("{kind}: {tally:?}");
        }
        return ExitCode::SUCCESS;
    }
    name_seed_in_panics();
    let (start, mut tally, mut passed, mut failed) = (Instant::now(), Tally::new(), 0, Vec::new());
    for seed in seeds.take_while(|_| start.elapsed() < limit) {
        SEED.store(seed, Relaxed);
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            simulate(seed, Faults::Mixed, &mut tally)
        })) {
            Ok(()) => passed += 1,
            Err(_) => failed.push(seed),
        }
        if failed.len() == MOST_FAILURES {
            break;
        }
    }
    println!("in {:.0?}: {tally:?}", start.elapsed());
    if !failed.is_empty() {
        println!("failed seeds: {failed:?}");
    }
    println!("simulator: {passed} passed, {} failed", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn name_seed_in_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        eprintln!("in seed {}:", SEED.load(Relaxed));
        report(panic);
    }));
}
