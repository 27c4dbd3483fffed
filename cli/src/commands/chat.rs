use std::{
    io::{IsTerminal, stdin},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use futures::StreamExt;
use infertab_broker::{
    Broker, Error, Route,
    routing::{Delivery, Listing, NOT_ATTESTED, Routed, Router},
};
use infertab_markets::lightning::SAT;
use infertab_protocol::{
    Amount, Answer,
    flow::CUT_FIELD,
    text::one_line,
    tuning::{ADAPTER_PREFIX, JobId},
};
use rustyline::{DefaultEditor, error::ReadlineError};
use serde::Serialize;
use serde_json::{Value, json};

use super::{billing, services};
use crate::{
    files::argument_or_stdin,
    output::{Output, complain, currency_with_id, note, spinner, write_out},
    settings::{LIGHTNING_MARKETS, MARKETS, RoutingFlags, Settings, parse_seller},
};

#[derive(Args)]
pub(crate) struct Chat {
    /// One question, or `-` to read it from standard input. Without it, each line is a turn
    prompt: Option<String>,
    /// Whose service to use: an address or a Nostr key [env: INFERTAB_PROVIDER]
    #[arg(long, value_parser = parse_seller)]
    provider: Option<String>,
    /// The market to buy in. In d4, anyone can read the conversation
    #[arg(long, value_name = "NAME", value_parser = MARKETS)]
    market: Option<String>,
    /// The service's name
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// The service's model, or a deployed adapter of yours
    #[arg(long)]
    model: Option<String>,
    /// A system message
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The longest answer [default: to the model's end]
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
    #[serde(skip)]
    complete: bool,
    fee: Amount,
    currency: String,
    receipt: Value,
    /// Why the answer ends before the model had finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    cut: Option<String>,
}

struct Client {
    router: Router,
    listing: Listing,
}

fn message(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

fn all_ruled_out(services: &[(Arc<Listing>, String)]) -> anyhow::Error {
    if let Some((listing, _)) = services.iter().find(|(_, why)| why == NOT_ATTESTED) {
        let seller = &listing.seller;
        let message =
            format!("{seller} is not attested: it has no TEE, or its market cannot check one");
        return Error::Market { code: "not_attested", message }.into();
    }
    let line = |(listing, why): &(Arc<Listing>, String)| {
        format!("\n  {} in {}: {}", listing.seller, listing.market, one_line(why))
    };
    let lines: String = services.iter().map(line).collect();
    anyhow!("no chat service matches that may be used:{lines}")
}

impl Chat {
    pub(super) async fn run(mut self, settings: &Settings, output: Output) -> Result<()> {
        let prompt = self.prompt.take().map(argument_or_stdin).transpose()?;
        let mut rules = settings.rules(RoutingFlags::from_environment()?);
        rules.markets = self.market.take().map_or(rules.markets, |market| vec![market]);
        let (broker, router) = settings.router(rules, std::convert::identity).await?;
        let adapter = match &broker {
            Some(broker) => self.find_adapter(broker).await?,
            None => None,
        };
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
        let usual = std::env::var("INFERTAB_PROVIDER").ok().filter(|text| !text.is_empty());
        let usual = usual
            .map(|text| parse_seller(&text).map_err(|why| anyhow!("INFERTAB_PROVIDER: {why}")))
            .transpose()?;
        // An address says nothing about a market whose sellers are Nostr keys.
        let markets = &router.rules().markets;
        let by_key = !markets.is_empty()
            && markets.iter().all(|market| LIGHTNING_MARKETS.contains(&market.as_str()));
        let provider =
            self.provider.clone().or(usual.filter(|usual| !(by_key && usual.starts_with("0x"))));
        let (mut found, mut ruled_out) = (Vec::new(), Vec::new());
        for (listing, objection) in router.listings().await? {
            let matches = listing.serves(Route::Chat)
                && provider.as_ref().is_none_or(|seller| *seller == listing.seller)
                && self.service.as_ref().is_none_or(|name| *name == listing.offer.name)
                && self.model.as_ref().is_none_or(|model| *model == listing.offer.model);
            match objection {
                _ if !matches => {}
                Some(why) => ruled_out.push((listing, why)),
                None => found.push(Listing::clone(&listing)),
            }
        }
        // One service can be on sale in several markets.
        let first = found.first().map(|first| (first.seller.clone(), first.offer.name.clone()));
        if found.iter().all(|other| first == Some((other.seller.clone(), other.offer.name.clone())))
        {
            found.truncate(1);
        }
        match found.len() {
            0 if !ruled_out.is_empty() => Err(all_ruled_out(&ruled_out)),
            0 => bail!("no chat service matches. `infertab services` lists what is on offer"),
            1 => Ok(found.remove(0)),
            _ => bail!(
                "several services match. Choose with --provider, --service, --model or --market.\n\n{}",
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
                    Ok(turn) if !turn.complete && !attended => {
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
        let paid = turns.iter().map(|turn| turn.fee).sum();
        note(format!("Paid {} in all.", currency_with_id(&client.listing.currency).show(paid)));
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
            turn.cut = chunk[CUT_FIELD]["message"].as_str().map(one_line).or(turn.cut);
        }
        drop((wait, chunks));
        if !output.json && !turn.content.is_empty() {
            write_out("\n");
        }
        let bill = billing.bill().await;
        turn.currency.clone_from(&client.listing.currency);
        if let Some(error) = failure {
            return Err(error.into());
        }
        if let Some(bill) = &bill {
            (turn.fee, turn.complete) = (bill.fee, bill.complete);
            turn.verified = bill.complete && client.listing.currency != SAT;
            turn.receipt = bill.proof["receipt"]["message"].clone();
            messages.extend([question, message("assistant", &turn.content)]);
        }
        if !output.json {
            turn.cut.iter().for_each(note);
            note(match &bill {
                None if client.listing.currency == SAT => {
                    "stopped. `infertab usage` shows what was paid ahead".into()
                }
                None => "stopped, and nothing was paid".into(),
                Some(bill) if client.listing.currency == SAT => format!("paid {} sats", bill.fee),
                Some(bill) => billing::mark(bill, &currency_with_id(&client.listing.currency)),
            });
        }
        Ok(turn)
    }
}
