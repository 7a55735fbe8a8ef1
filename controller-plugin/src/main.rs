//! The `sidestep-controller` program.

use std::process::ExitCode;

use sidestep_controller::{Settings, serve};

fn main() -> ExitCode {
    sidestep_program::exit(run())
}

fn run() -> anyhow::Result<()> {
    let settings: Settings = sidestep_program::parse("SIDESTEP_CONTROLLER")?;
    settings.logs.start();
    let runtime = tokio::runtime::Runtime::new()?;
    let served = runtime.block_on(serve(settings));
    // A solve that is under way is not worth waiting for.
    runtime.shutdown_background();
    served
}
