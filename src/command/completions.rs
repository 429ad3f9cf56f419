//! `iontwin completions`.

use super::{Outcome, Output};
use clap::CommandFactory;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  iontwin completions bash > ~/.local/share/bash-completion/completions/iontwin")]
pub struct Arguments {
    /// The shell
    shell: clap_complete::Shell,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut super::cli::Cli::command(), "iontwin", &mut script);
    output.print(&String::from_utf8_lossy(&script));
    Ok(true)
}
