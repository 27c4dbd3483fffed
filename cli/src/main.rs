//! The `infertab` command.

mod arguments;
mod commands;
mod daemon;
mod files;
mod help;
mod keys;
mod output;
mod qr;
mod questions;
mod settings;
mod signals;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use infertab_allocator as _;

use crate::{
    commands::Command,
    output::Output,
    settings::{Flags, Settings},
};

/// Buy and sell AI inference and fine-tuning on a prepaid on-chain tab. Amounts are in the
/// ledger's currency.
#[derive(Parser)]
#[command(name = "infertab", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    flags: Flags,
}

#[tokio::main]
async fn main() -> ExitCode {
    if std::env::args_os().len() == 1 {
        output::write_out(help::START);
        return ExitCode::SUCCESS;
    }
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if help::is_asked_for(&error) => {
            help::focused(Cli::command()).try_get_matches().err().unwrap_or(error).exit()
        }
        Err(error) => {
            if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
                let rendered = error.to_string();
                let message = rendered.split("\n\n").next().unwrap_or_default();
                output::error_document("usage", message.trim_start_matches("error: "));
            }
            error.exit()
        }
    };
    let output = Output { json: cli.flags.json };
    let run = async {
        match cli.command {
            // It must also work on a file that does not load.
            Command::Config(command) => command.run(cli.flags, output).map(|()| ExitCode::SUCCESS),
            command => command.run(&Settings::load(cli.flags)?, output).await,
        }
    };
    run.await.unwrap_or_else(|error| output.fail(&error))
}

#[test]
fn every_commands_arguments_fit_together() {
    Cli::command().debug_assert();
}

#[test]
fn help_names_only_commands_and_flags_that_exist() {
    help::assert_fits(&Cli::command());
}
