use clap::Parser;
use std::process::ExitCode;
use wedge_cloud::commands::Cli;

fn main() -> ExitCode {
    Cli::parse().run()
}
