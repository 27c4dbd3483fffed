//! What the Nostr markets offer beside chat.

mod call;
mod wallet;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use infertab_broker::{
    Route,
    routing::{Delivery, Router},
};
use infertab_markets::{
    EventId, PublicKey,
    d4::D4,
    dvmcp::{Bridge, Dvmcp},
    lightning::{Msat, SAT},
    nip105::Nip105,
    nip174::{Expert, Nip174},
};
use serde_json::{Map, Value, json};
pub(super) use wallet::note_open;

use crate::{
    files::argument_or_stdin,
    output::{Output, note, table, waiting},
    settings::{RoutingFlags, Settings, parse_key},
};

#[derive(Args)]
pub(crate) struct Nostr {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show your Nostr key, and your Lightning wallet's name, balance and open payments
    Wallet,
    /// Show what a provider holds for you: credit, and what is left of D4 deposits
    Credit {
        #[arg(value_parser = parse_key)]
        provider: PublicKey,
    },
    /// Have a provider pay that back into your Lightning wallet
    Withdraw {
        #[arg(value_parser = parse_key)]
        provider: PublicKey,
    },
    /// Call a NIP-105 API
    Post {
        #[arg(value_parser = parse_key)]
        provider: PublicKey,
        service: String,
        /// The request as JSON, or `-` to read it from standard input
        body: String,
        /// Sign the request with your Nostr key, and get a zap receipt
        #[arg(long)]
        zap: bool,
    },
    /// List the NIP-174 experts, the best first
    Experts,
    /// Publish a NIP-174 ask, and list the experts that bid
    Ask {
        /// What the question is about. Anyone can read this
        summary: String,
        /// A topic. It can be repeated
        #[arg(long = "topic", value_name = "HASHTAG", default_value = "llm")]
        topics: Vec<String>,
        /// How long to collect bids
        #[arg(long, value_name = "SECONDS", default_value_t = 5)]
        wait: u16,
        /// Buy the answer to this private question from the best bidder
        #[arg(long, value_name = "TEXT")]
        prompt: Option<String>,
    },
    /// Score an expert in your public list, from 0 (never use it) to 100
    Score {
        #[arg(value_parser = parse_key)]
        expert: PublicKey,
        score: u8,
        /// The list's name
        #[arg(long, default_value = "main")]
        list: String,
    },
    /// List the DVMCP tools whose sellers reply
    Tools,
    /// Call a DVMCP tool. Anyone can read the parameters and the result
    Tool {
        #[arg(value_parser = parse_key)]
        provider: PublicKey,
        name: String,
        /// The parameters as JSON, or `-` to read them from standard input
        #[arg(default_value = "{}")]
        parameters: String,
    },
    /// Run an MCP server on standard input and output, whose tools are those on sale
    Mcp {
        /// Also keep to the budgets of this `infertab proxy key`
        #[arg(long, value_name = "NAME")]
        key: Option<String>,
        #[command(flatten)]
        routing: Box<RoutingFlags>,
    },
    /// Call a D4 function. Anyone can read the arguments and the results
    Call(call::Function),
    /// Score a D4 result in public, from 0 to 9
    Feedback {
        #[arg(value_parser = parse_id)]
        result: EventId,
        score: u8,
    },
}

fn parse_id(text: &str) -> Result<EventId, &'static str> {
    EventId::parse(text.trim()).map_err(|_| "an event's id is a note1 string, or 64 hex digits")
}

fn object(argument: String) -> Result<Map<String, Value>> {
    serde_json::from_str(&argument_or_stdin(argument)?)
        .map_err(|error| anyhow!("that is not a JSON object: {error}"))
}

fn expert_table(experts: &[Expert]) -> String {
    let row = |expert: &Expert| {
        let score = expert.score.map(|score| score.to_string()).unwrap_or_default();
        vec![
            expert.key.to_hex(),
            expert.name.clone(),
            score,
            expert.about.chars().take(80).collect(),
        ]
    };
    if experts.is_empty() {
        "No expert was found.".into()
    } else {
        table(&["EXPERT", "NAME", "SCORE", "ABOUT"], experts.iter().map(row))
    }
}

impl Nostr {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let journal = settings.journal().await?;
        let (buyer, rules) = (
            settings.nostr_buyer(journal.clone())?,
            settings.rules(RoutingFlags::from_environment()?),
        );
        match self.action {
            Action::Wallet => wallet::show(&buyer, output).await?,
            Action::Credit { provider } => wallet::credit(&buyer, provider, output).await?,
            Action::Withdraw { provider } => wallet::withdraw(&buyer, provider, output).await?,
            Action::Post { provider, service, body, zap } => {
                let (market, body) = (Nip105(buyer), object(body)?.into());
                let offerings = market.tagged('d', &service).await?;
                let offering =
                    offerings.iter().find(|offering| offering.listing.seller == provider.to_hex());
                let offering = offering
                    .context("that service is not up. `infertab services` lists those that are")?;
                let called =
                    waiting("Waiting for the provider", market.call(offering, &body, zap, &rules))
                        .await?;
                let text = String::from_utf8_lossy(&called.body);
                let response = serde_json::from_str(&text).unwrap_or_else(|_| json!(text));
                output.result(&json!({"response": response, "zapReceipt": called.receipt}), text);
                if zap && called.receipt.is_none() {
                    note("The provider gave no valid zap receipt.");
                }
            }
            Action::Experts => {
                let experts = Nip174::new(buyer).experts().await?;
                output.result(&experts, expert_table(&experts));
            }
            Action::Ask { summary, topics, wait, prompt } => {
                let market = Nip174::new(buyer.clone());
                let bids = waiting(
                    "Collecting bids",
                    market.ask(&summary, &topics, Duration::from_secs(wait.into())),
                )
                .await?;
                match prompt {
                    None => output.result(&bids, expert_table(&bids)),
                    Some(prompt) => {
                        let router = Router::builder(journal, rules)
                            .market_at(market, buyer.options().coins_per_sat)
                            .build();
                        prompt_best(&router, &bids, &argument_or_stdin(prompt)?, output).await?;
                    }
                }
            }
            Action::Score { expert, score, list } => {
                Nip174::new(buyer).score(&list, expert, score).await?;
                output.result(
                    &json!({"expert": expert, "score": score, "list": list}),
                    format!("{expert} has the score {score} in your list."),
                );
            }
            Action::Tools => {
                let tools = waiting("Asking the sellers", Dvmcp(buyer).tools(None)).await?;
                let rows = tools.iter().map(|tool| {
                    vec![
                        tool.seller.to_hex(),
                        tool.name.clone(),
                        tool.price_text(),
                        tool.description.chars().take(80).collect(),
                    ]
                });
                let text = if tools.is_empty() {
                    "No tool was found.".into()
                } else {
                    table(&["PROVIDER", "TOOL", "PRICE", "DESCRIPTION"], rows)
                };
                output.result(&tools, text);
            }
            Action::Tool { provider, name, parameters } => {
                let (market, parameters) = (Dvmcp(buyer), object(parameters)?);
                let tools = market.tools(Some(provider)).await?;
                let tool = tools
                    .iter()
                    .find(|tool| tool.name == name)
                    .context("that seller has no such tool. `infertab nostr tools` lists them")?;
                let result = waiting(
                    "Waiting for the tool",
                    market.call(tool, parameters.into(), None, &rules),
                )
                .await?;
                let blocks = result["content"].as_array().into_iter().flatten();
                let texts: Vec<_> = blocks
                    .map(|block| {
                        block["text"].as_str().map_or_else(|| format!("{block:#}"), String::from)
                    })
                    .collect();
                output.result(&result, texts.join("\n"));
            }
            Action::Mcp { key, routing } => {
                let keys = journal.keys().await.map_err(infertab_broker::Error::from)?;
                let known =
                    key.as_ref().is_none_or(|name| keys.iter().any(|key| key.name == *name));
                ensure!(known, "there is no such key. Make one with `infertab proxy key add`");
                Bridge::new(Dvmcp(buyer), settings.rules(*routing), key).serve_stdio().await?;
            }
            Action::Call(function) => function.run(buyer, &rules, output).await?,
            Action::Feedback { result, score } => {
                D4(buyer).feedback(result, score).await?;
                output
                    .result(&json!({"result": result, "score": score}), "The score is published.");
            }
        }
        Ok(())
    }
}

async fn prompt_best(router: &Router, bids: &[Expert], prompt: &str, output: Output) -> Result<()> {
    let listings = router.listings().await?;
    let usable = |expert: &Expert| {
        listings.iter().find(|(listing, objection)| {
            objection.is_none() && listing.seller == expert.key.to_hex()
        })
    };
    let (listing, _) = bids
        .iter()
        .find_map(usable)
        .context("no expert that can be used has bid. Try other topics, or a longer --wait")?;
    let body =
        json!({"model": listing.offer.model, "messages": [{"role": "user", "content": prompt}]})
            .to_string();
    let routed = waiting(
        "Waiting for the expert",
        router.send_to(listing, Route::Chat, body.as_bytes(), None),
    )
    .await?;
    let Delivery::Whole(response) = routed.delivery else {
        return Err(anyhow!("the expert sent a stream, unasked"));
    };
    let response: Value = serde_json::from_slice(&response)?;
    let (content, fee) = (
        response["choices"][0]["message"]["content"].as_str().unwrap_or_default(),
        routed.billing.bill().await.unwrap_or_default().fee,
    );
    output.result(
        &json!({"provider": listing.seller, "content": content, "fee": fee, "currency": SAT}),
        content,
    );
    note(format!("Paid {} to {}.", Msat::within(fee), listing.seller));
    Ok(())
}
