//! `forebay generate`

use std::path::PathBuf;

use anyhow::Context;

use super::process;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    Man { directory: PathBuf },
}

pub fn run(command: &Command, mut program: clap::Command) -> anyhow::Result<()> {
    match command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut program, "forebay", &mut script);
            process::print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Man { directory } => std::fs::create_dir_all(directory)
            .and_then(|()| clap_mangen::generate_to(program, directory))
            .with_context(|| format!("cannot write into {directory:?}")),
    }
}
