//! Asking the person at the terminal.

use std::io::{IsTerminal, Write, stderr, stdin, stdout};

use anyhow::{Result, bail, ensure};
use console::Term;
use infertab_protocol::text::printable;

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

/// Fails unless standard input says yes. `otherwise` is what has then happened, and `flag` says yes
/// beforehand.
pub(crate) fn agree(question: &str, otherwise: &str, flag: &str) -> Result<()> {
    write!(stderr(), "\n{} [y/N] ", printable(question)).ok();
    let mut answer = String::new();
    if stdin().read_line(&mut answer)? == 0 {
        writeln!(stderr()).ok();
        bail!("there is nobody to ask, so {otherwise}. Give {flag}");
    }
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "{otherwise}");
    Ok(())
}
