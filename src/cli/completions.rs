//! `larsm completions`: a completion script for a shell.

use std::io::{self, Write};
use std::process::ExitCode;

use clap_complete::Shell;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  larsm completions bash > ~/.local/share/bash-completion/completions/larsm
  larsm completions fish > ~/.config/fish/completions/larsm.fish
  larsm completions zsh > \"${fpath[1]}/_larsm\"")]
pub struct Args {
    /// The shell that will read the script
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args, mut command: clap::Command) -> anyhow::Result<ExitCode> {
    // Writing straight to stdout would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "larsm", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
