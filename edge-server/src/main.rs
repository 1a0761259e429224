use std::process::ExitCode;
use wedge_edge::commands::Cli;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    wedge_server_kit::process::arguments::<Cli>().run()
}
