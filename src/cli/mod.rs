//! The command line. Each subcommand only wires the layers below together.
//!
//! Results go to standard output; logs and progress to standard error.

mod check;
mod demo;
mod generate;
mod inspect;
mod load;
mod origin;
mod plan;
mod process;
mod purge;
mod push;
mod reload;
mod remote;
mod serve;
mod sim;
mod sim_month;
mod store;
mod tail;
mod terminal;
mod token;
mod top;
mod trace;
mod upgrade;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// An edge cache for video that reads ahead from SSD into RAM.
#[derive(Parser)]
#[command(name = "forebay", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an origin, a router and viewers on a temporary store, and report
    Demo(demo::Args),
    /// Run the router in front of an origin
    Serve(crate::config::Flags),
    /// Validate the settings, and print the effective ones
    Check(check::Args),
    /// Run a synthetic origin with a catalog of any size
    Origin(origin::Args),
    /// Put load on a server, and check what it sends
    Load(load::Args),
    /// Show what a running router has stored of a URL, or why it has nothing
    Inspect(inspect::Args),
    /// Show a running router's requests as they end
    Tail(tail::Args),
    /// Show a running router's rates, errors and busiest titles
    Top(top::Args),
    /// Drop URLs, prefixes or everything from a running router
    Purge(purge::Args),
    /// Have a running router store a list of URLs ahead of demand
    Push(push::Args),
    /// Have a running router read its settings again
    Reload(reload::Args),
    /// Have a running router hand over to a new process, without dropping a viewer
    Upgrade(upgrade::Args),
    /// Make a token for a route that needs one
    Token(token::Args),
    /// Simulate admission policies, and what they would save
    Sim(sim::Args),
    /// Predict hit ratios, what to buy, and what it saves
    #[command(subcommand)]
    Plan(plan::Command),
    /// Inspect, verify or empty a store's file or device
    #[command(subcommand)]
    Store(store::Command),
    /// Make shell completions or manual pages
    #[command(subcommand)]
    Generate(generate::Command),
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    process::start_logging(if matches!(command, Command::Demo(_)) { "warn" } else { "info" });
    let outcome = match command {
        Command::Demo(args) => demo::run(&args),
        Command::Serve(flags) => serve::run(&flags),
        Command::Check(args) => check::run(&args),
        Command::Origin(args) => origin::run(&args),
        Command::Load(args) => load::run(args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Tail(args) => tail::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Purge(args) => purge::run(&args),
        Command::Push(args) => push::run(&args),
        Command::Reload(args) => reload::run(&args),
        Command::Upgrade(args) => upgrade::run(args),
        Command::Generate(command) => generate::run(&command, Cli::command()),
        Command::Token(args) => token::run(&args),
        Command::Sim(args) => sim::run(&args),
        Command::Plan(command) => plan::run(&command),
        Command::Store(command) => store::run(&command),
    };
    outcome.map_or_else(process::report_error, |()| ExitCode::SUCCESS)
}
