use clap::Parser;
use std::process::ExitCode;
use wedge_edge::commands::Cli;

fn main() -> ExitCode {
    Cli::parse().run()
}
