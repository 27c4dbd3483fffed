//! The command line as it was typed, for commands that must know where a setting came from.

use clap::{ArgMatches, CommandFactory, Parser, parser::ValueSource};

use crate::{Cli, settings::Flags};

/// The settings' flags and variables, read anew. They have been read once, so this cannot fail.
pub(crate) fn flags() -> Flags {
    Cli::parse().flags
}

/// The texts given for a setting, and whether by a flag and not by the environment.
pub(crate) fn given(id: &str) -> Option<(Vec<String>, bool)> {
    let matches: ArgMatches = Cli::command().get_matches();
    let source = matches.value_source(id).filter(|source| *source != ValueSource::DefaultValue)?;
    let texts = matches.get_raw(id)?.map(|text| text.to_string_lossy().into()).collect();
    Some((texts, source == ValueSource::CommandLine))
}
