//! `forebay plan`

mod cost;
mod demand;
mod flags;
mod hit;
mod size;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Predict the hit ratio of a cache, under each policy
    Hit(hit::Args),
    /// Work out a router's RAM, SSDs and upstream bandwidth, from an audience or from an access log
    Size(size::Args),
    /// Find the size of cache that costs least, and what it saves
    Cost(cost::Args),
}

pub fn run(command: &Command) -> anyhow::Result<()> {
    match command {
        Command::Hit(args) => hit::run(args),
        Command::Size(args) => size::run(args),
        Command::Cost(args) => cost::run(args),
    }
}
