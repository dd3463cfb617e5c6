//! Runs the simulator: `simulate FIRST_SEED END_SEED [SECONDS]`. It goes on after a failure.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bayou_core::testing::{Faults, Tally, simulate};

const MOST_FAILURES: usize = 20;

/// For the report of a panic that aborts.
static SEED: AtomicU64 = AtomicU64::new(0);

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|arg| arg.parse()).collect();
    let (seeds, limit) = match numbers.as_deref() {
        Ok(&[first, end]) => (first..end, Duration::MAX),
        Ok(&[first, end, seconds]) => (first..end, Duration::from_secs(seconds)),
        _ => {
            eprintln!(
                "usage: simulate FIRST_SEED END_SEED [SECONDS]; BAYOU_TRACE=1 prints each step"
            );
            return ExitCode::from(2);
        }
    };
    if std::env::var_os("BAYOU_TRACE").is_none() {
        hide_panics_in_redb();
    }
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

/// It panics at some of the damage that runs do on purpose. Any other panic of its fails the run.
fn hide_panics_in_redb() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.location().is_some_and(|place| place.file().contains("/redb-")) {
            eprintln!("in seed {}:", SEED.load(Relaxed));
            report(panic);
        }
    }));
}
