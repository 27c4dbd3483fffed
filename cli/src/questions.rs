//! Asking the person at the terminal.

use std::io::{IsTerminal, stderr, stdin, stdout};

use anyhow::Result;
use console::Term;

/// Whether there is one. A program that shares its terminal with this one pipes both other streams.
pub(crate) fn is_attended() -> bool {
    stderr().is_terminal() && (stdin().is_terminal() || stdout().is_terminal())
}

/// An empty answer is `usual`. It reads the terminal itself, so piped input is left alone.
pub(crate) fn ask(question: &str, usual: &str) -> Result<String> {
    let term = Term::stderr();
    term.write_str(&format!("{question} [{usual}] "))?;
    let answer = term.read_line()?;
    Ok(if answer.trim().is_empty() { usual } else { answer.trim() }.into())
}

pub(crate) fn confirm(question: &str) -> Result<bool> {
    Ok(["y", "yes"].contains(&ask(question, "y/N")?.to_lowercase().as_str()))
}
