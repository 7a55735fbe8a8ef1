//! The flags that ask for an optimised plan, which `plan` and `apply` share.

#[derive(clap::Args)]
pub(crate) struct Optimise {
    /// Plan all the networks together, for the most protected bandwidth, and not in their order
    #[arg(long, visible_alias = "optimize")]
    optimise: bool,
    /// Stop the search of --optimise after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 45, requires = "optimise", value_parser = clap::value_parser!(u32).range(1..))]
    time_limit: u32,
}

impl Optimise {
    /// Returns the time limit in seconds, or `None` without `--optimise`.
    pub(crate) fn seconds(&self) -> Option<u32> {
        self.optimise.then_some(self.time_limit)
    }
}
