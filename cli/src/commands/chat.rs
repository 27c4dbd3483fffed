use std::io::{IsTerminal, stdin};

use anyhow::{Context, Result, bail};
use clap::Args;
use futures::StreamExt;
use infertab_broker::{
    Broker, Route,
    routing::{Delivery, Listing, Routed, Router},
};
use infertab_protocol::{
    Amount, Answer,
    text::one_line,
    tuning::{ADAPTER_PREFIX, JobId},
};
use rustyline::{DefaultEditor, error::ReadlineError};
use serde::Serialize;
use serde_json::{Value, json};

use super::{billing, services};
use crate::{
    files::argument_or_stdin,
    output::{Output, complain, note, spinner, write_out},
    settings::{RoutingFlags, Settings, parse_seller},
};

#[derive(Args)]
pub(crate) struct Chat {
    /// One question, or `-` to read it from standard input. Without it, each line is a turn
    prompt: Option<String>,
    /// Whose service to use
    #[arg(long, env = "INFERTAB_PROVIDER", value_name = "ADDRESS", value_parser = parse_seller)]
    provider: Option<String>,
    /// The service's name
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// The service's model, or a deployed adapter of yours
    #[arg(long)]
    model: Option<String>,
    /// A system message
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The longest answer [default: the service's limit]
    #[arg(long, value_name = "TOKENS", value_parser = clap::value_parser!(u32).range(1..))]
    max_tokens: Option<u32>,
    /// The sampling temperature
    #[arg(long)]
    temperature: Option<f64>,
}

#[derive(Default, Serialize)]
struct Turn {
    id: String,
    content: String,
    verified: bool,
    fee: Amount,
    receipt: Value,
}

struct Client {
    router: Router,
    listing: Listing,
}

fn message(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

impl Chat {
    pub(super) async fn run(mut self, settings: &Settings, output: Output) -> Result<()> {
        let prompt = self.prompt.take().map(argument_or_stdin).transpose()?;
        let (broker, router) = settings.router(settings.rules(RoutingFlags::default())).await?;
        let adapter = self.find_adapter(&broker).await?;
        let listing = self.choose(&router).await?;
        self.model = Some(adapter.unwrap_or_else(|| listing.offer.model.clone()));
        let client = Client { router, listing };
        let mut messages: Vec<_> = self.system.iter().map(|text| message("system", text)).collect();
        let Some(prompt) = prompt else { return self.converse(&client, messages, output).await };
        let turn = self.ask(&client, &mut messages, &prompt, output).await?;
        if output.json {
            output.result(&turn, "");
        }
        Ok(())
    }

    /// When the model is an adapter, narrows the choice to where that is deployed.
    async fn find_adapter(&mut self, broker: &Broker) -> Result<Option<String>> {
        let Some(model) = self.model.take_if(|model| model.starts_with(ADAPTER_PREFIX)) else {
            return Ok(None);
        };
        let (id, tuning) = (model.parse::<JobId>()?, broker.fine_tuning());
        let service = tuning.progress(id, u64::MAX).await?.deployed_on;
        self.service = Some(service.with_context(|| {
            format!("this adapter is not deployed. Run `infertab finetune deploy {id}`")
        })?);
        self.provider = Some(tuning.job(id).await?.provider.to_string());
        Ok(Some(id.adapter()))
    }

    /// Money never goes to a stranger picked by chance: the choice must come down to one service.
    async fn choose(&self, router: &Router) -> Result<Listing> {
        let listings = router.listings().await?.into_iter();
        let mut found: Vec<_> = listings.map(|(listing, _)| Listing::clone(&listing)).collect();
        found.retain(|listing| {
            listing.serves(Route::Chat)
                && self.provider.as_ref().is_none_or(|seller| *seller == listing.seller)
                && self.service.as_ref().is_none_or(|name| *name == listing.offer.name)
                && self.model.as_ref().is_none_or(|model| *model == listing.offer.model)
        });
        match found.len() {
            0 => bail!("no chat service matches. `infertab services` lists what is on offer"),
            1 => Ok(found.remove(0)),
            _ => bail!(
                "several services match. Choose with --provider, --service or --model.\n\n{}",
                services::table_of(&found)
            ),
        }
    }

    async fn converse(
        &self,
        client: &Client,
        mut messages: Vec<Value>,
        output: Output,
    ) -> Result<()> {
        let attended = stdin().is_terminal();
        let config = rustyline::Config::builder().auto_add_history(true);
        let behavior =
            if attended { rustyline::Behavior::PreferTerm } else { rustyline::Behavior::Stdio };
        let mut editor = DefaultEditor::with_config(config.behavior(behavior).build())?;
        if attended {
            note(format!(
                "Chatting with {}. Ctrl-C stops an answer, /clear starts over, Ctrl-D leaves.",
                one_line(self.model.as_deref().unwrap_or_default())
            ));
        }
        let (opening, mut turns) = (messages.len(), Vec::new());
        loop {
            let line = match editor.readline(if attended { "> " } else { "" }) {
                Ok(line) => line,
                Err(ReadlineError::Eof | ReadlineError::Interrupted) => break,
                Err(error) => return Err(error.into()),
            };
            match line.trim() {
                "" => {}
                "/exit" | "/quit" => break,
                "/clear" => messages.truncate(opening),
                prompt => match self.ask(client, &mut messages, prompt, output).await {
                    Ok(turn) if !turn.verified && !attended => {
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
        note(format!("Paid {} coins in all.", turns.iter().map(|turn| turn.fee).sum::<Amount>()));
        Ok(())
    }

    /// Streams one answer, and adds the turn to `messages` when it is paid.
    async fn ask(
        &self,
        client: &Client,
        messages: &mut Vec<Value>,
        prompt: &str,
        output: Output,
    ) -> Result<Turn> {
        let question = message("user", prompt);
        let history: Vec<_> = messages.iter().chain([&question]).collect();
        let mut request = json!({"model": self.model, "messages": history, "stream": true});
        if let Some(limit) = self.max_tokens {
            request["max_completion_tokens"] = json!(limit);
        }
        if let Some(temperature) = self.temperature {
            request["temperature"] = json!(temperature);
        }
        let body = request.to_string();
        let mut interrupt = std::pin::pin!(crate::signals::stop_requested()?);
        let mut wait = Some(spinner("Waiting for the provider"));
        let Routed { delivery, billing, .. } = tokio::select! {
            routed = client.router.send_to(&client.listing, Route::Chat, body.as_bytes(), None) => routed?,
            () = &mut interrupt => bail!("stopped before the answer began"),
        };
        let mut chunks = match delivery {
            Delivery::Stream(chunks) => chunks,
            Delivery::Whole(json) => futures::stream::iter([Ok(String::from_utf8(json)?)]).boxed(),
        };
        let (mut turn, mut failure) = (Turn::default(), None);
        while let Some(chunk) =
            tokio::select! { chunk = chunks.next() => chunk, () = &mut interrupt => None }
        {
            let chunk: Value = match chunk {
                Ok(chunk) => serde_json::from_str(&chunk).unwrap_or_default(),
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            };
            let mut piece = Answer::default();
            piece.absorb(&chunk["choices"]);
            let text = piece.text();
            if !output.json && !text.is_empty() {
                wait = None;
                write_out(&text);
            }
            turn.id = chunk["id"].as_str().map_or(turn.id, String::from);
            turn.content += &text;
        }
        drop((wait, chunks));
        if !output.json && !turn.content.is_empty() {
            write_out("\n");
        }
        let bill = billing.bill().await;
        if let Some(error) = failure {
            return Err(error.into());
        }
        if let Some(bill) = &bill {
            (turn.fee, turn.verified) = (bill.fee, bill.complete);
            turn.receipt = bill.proof["receipt"]["message"].clone();
            messages.extend([question, message("assistant", &turn.content)]);
        }
        if !output.json {
            note(
                bill.as_ref().map_or_else(|| "stopped, and nothing was paid".into(), billing::mark),
            );
        }
        Ok(turn)
    }
}
