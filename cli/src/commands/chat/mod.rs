//! One question, or a conversation.

mod choice;
mod piped;
mod turn;

use std::{
    collections::BTreeMap,
    io::{IsTerminal, stdin},
};

use anyhow::{Result, ensure};
use clap::Args;
use infertab_protocol::{Amount, text::one_line};
use rustyline::{DefaultEditor, error::ReadlineError};

use self::{
    choice::Choice,
    turn::{Conversation, Sampling},
};
use crate::{
    files::argument_or_stdin,
    output::{Output, complain, currency_with_id, money, note},
    settings::{RoutingFlags, Settings},
};

const HELP: &str = "\
/clear   Start over. Each turn sends, and pays for, the whole conversation again
/bye     Leave, as Ctrl-D does
/help    Show this
Ctrl-C stops an answer. You pay for the part that was made.";

#[derive(Args)]
pub(crate) struct Chat {
    /// One question, to which piped text is added, or `-` for that text alone. Without it, each line is a turn
    prompt: Option<String>,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    sampling: Sampling,
    /// Wait for piped text however long it takes to begin [default: 5 seconds, unless at a terminal]
    #[arg(long, requires = "prompt")]
    stdin: bool,
}

/// Text of nothing but spaces and invisible marks is not worth a fee.
fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\0'))
}

impl Chat {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let prompt = match self.prompt {
            Some(prompt) => Some(whole_prompt(prompt, self.stdin).await?),
            None => None,
        };
        let mut rules = settings.rules(RoutingFlags::from_environment()?);
        rules.markets = self.choice.market.clone().map_or(rules.markets, |market| vec![market]);
        let (broker, router) = settings.router(rules, std::convert::identity).await?;
        let target = self.choice.target(broker.as_ref(), &router).await?;
        let mut conversation = Conversation::new(router, target, self.sampling, output);
        let Some(prompt) = prompt else { return converse(conversation, output).await };
        let turn = conversation.ask(&prompt).await?;
        if output.json {
            output.result(&turn, "");
        }
        Ok(())
    }
}

async fn whole_prompt(given: String, waits: bool) -> Result<String> {
    let piped = if given == "-" { String::new() } else { piped::text(waits).await? };
    let parts = [argument_or_stdin(given)?, piped];
    let parts: Vec<_> = parts.into_iter().filter(|part| !trimmed(part).is_empty()).collect();
    ensure!(!parts.is_empty(), "the prompt is empty, so nothing was sent or paid");
    Ok(parts.join("\n\n"))
}

/// A lone word after a slash. A question can begin with a path.
fn is_command(line: &str) -> bool {
    line.strip_prefix('/').is_some_and(|word| word.chars().all(char::is_alphabetic))
}

async fn converse(mut conversation: Conversation, output: Output) -> Result<()> {
    let attended = stdin().is_terminal();
    let config = rustyline::Config::builder().auto_add_history(true);
    let behavior =
        if attended { rustyline::Behavior::PreferTerm } else { rustyline::Behavior::Stdio };
    let mut editor = DefaultEditor::with_config(config.behavior(behavior).build())?;
    if attended {
        note(format!(
            "Chatting with {}. /help lists the commands, and /bye leaves.",
            one_line(conversation.model())
        ));
    }
    let mut turns = Vec::new();
    loop {
        let line = match editor.readline(if attended { "> " } else { "" }) {
            Ok(line) => line,
            Err(ReadlineError::Eof | ReadlineError::Interrupted) => break,
            Err(error) => return Err(error.into()),
        };
        match trimmed(&line) {
            "" => {}
            "/bye" | "/exit" | "/quit" => break,
            "/help" | "/?" => note(HELP),
            "/clear" => conversation.clear(),
            typo if attended && is_command(typo) => {
                note(format!("{typo} is no command, and was not sent. /help lists them."));
            }
            prompt => match conversation.ask(prompt).await {
                Ok(turn) if turn.is_stopped && !attended => {
                    turns.push(turn);
                    break;
                }
                Ok(turn) => turns.push(turn),
                Err(error) if attended => complain(&error),
                Err(error) => return Err(error),
            },
        }
    }
    if output.json {
        output.result(&turns, "");
    }
    let mut totals = BTreeMap::<_, Amount>::new();
    turns.iter().for_each(|turn| *totals.entry(&turn.currency).or_default() += turn.fee);
    let paid = totals.into_iter().map(|(currency, fee)| currency_with_id(currency).show(fee));
    let paid = paid.reduce(|all, one| format!("{all} and {one}"));
    note(format!("Paid {} in all.", paid.unwrap_or_else(|| money(Amount::ZERO))));
    Ok(())
}
