use clap::Parser;
use parking_lot::Mutex;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use wedge_server_kit::output::Progress;
use wedge_sim::{Tally, simulate};

/// Simulates WedgeChain under faults, and checks its guarantees.
#[derive(Parser)]
struct Cli {
    /// How many seeds to run
    #[arg(long, default_value_t = 200)]
    seeds: u64,
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Run this one seed, and log all that happens in it
    #[arg(long, value_name = "SEED")]
    replay: Option<u64>,
    /// The default is one for each core
    #[arg(long)]
    threads: Option<usize>,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let (first, seeds) = cli.replay.map_or((cli.first, cli.seeds), |seed| (seed, 1));
    if cli.replay.is_some() {
        tracing_subscriber::fmt().without_time().with_target(false).init();
    }
    let next = AtomicU64::new(0);
    let shared = Mutex::new((Tally::new(), 0, Progress::new("Simulating", seeds)));
    let work = || {
        while let done = next.fetch_add(1, Relaxed)
            && done < seeds
        {
            let outcome = std::panic::catch_unwind(|| simulate(first + done));
            let (total, failures, progress) = &mut *shared.lock();
            match outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("a panic"))) {
                Ok(tally) => tally
                    .into_iter()
                    .for_each(|(what, count)| *total.entry(what).or_default() += count),
                Err(error) => {
                    *failures += 1;
                    println!("--replay {}: {error:#}", first + done);
                }
            }
            progress.set(done);
        }
    };
    let threads =
        cli.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (total, failures, _) = shared.into_inner();
    total.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
    println!("{seeds} seeds, {failures} failed");
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
