//! Writes a provider's file. It asks a person only for what no flag gives.

use std::{
    fmt::Display,
    net::{SocketAddr, TcpListener},
    path::Path,
};

use anyhow::Result;
use clap::Args;
use infertab_protocol::{Amount, PerMillion, Prices, text::one_line};
use infertab_provider::Config;
use serde_json::json;
use url::Url;

use super::{
    engines::{self, Model},
    file::{ProviderFile, Service},
    warn_of_prices,
};
use crate::{
    files,
    output::{self, Output, note, table, waiting},
    questions,
    settings::Settings,
};

/// For a million prompt tokens, and for a million generated ones.
const USUAL_PRICES: [&str; 2] = ["1", "4"];
const USUAL_PORT: u16 = 8080;

#[derive(Args)]
pub(super) struct Init {
    /// The engine's OpenAI base URL [default: a vLLM, llama.cpp, Ollama or SGLang on this machine]
    #[arg(long, env = "INFERTAB_ENGINE_URL", value_name = "URL")]
    engine_url: Option<Url>,
    /// A model to sell. It can be repeated [default: the engine's first for chat]
    #[arg(long = "model", short, value_name = "MODEL")]
    models: Vec<String>,
    /// The first service's name [default: chat, or embeddings]
    #[arg(long)]
    name: Option<String>,
    /// Where the gateway listens [default: 127.0.0.1:8080, or the next free port if the engine has that]
    #[arg(long, env = "INFERTAB_PROVIDER_LISTEN", value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Where customers reach the gateway
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// The price of a million prompt tokens [default: 1]
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    input_price_per_million: Option<PerMillion>,
    /// The price of a million generated tokens [default: 4]
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    output_price_per_million: Option<PerMillion>,
    /// The price of one prompt token
    #[arg(
        long,
        hide = true,
        allow_hyphen_values = true,
        conflicts_with = "input_price_per_million"
    )]
    input_price: Option<Amount>,
    /// The price of one generated token
    #[arg(
        long,
        hide = true,
        allow_hyphen_values = true,
        conflicts_with = "output_price_per_million"
    )]
    output_price: Option<Amount>,
    /// The most that one user can leave unpaid
    #[arg(long, value_name = "AMOUNT", default_value = "0.004", allow_hyphen_values = true)]
    credit: Amount,
    /// On a token ledger, what one of the coins that pay for gas is worth in the token
    #[arg(long, env = "INFERTAB_COIN_PRICE", value_name = "AMOUNT", allow_hyphen_values = true)]
    coin_price: Option<Amount>,
    /// Ask nothing, as when there is no terminal
    #[arg(long, short)]
    yes: bool,
}

/// Asks until `read` takes the answer.
fn ask<T, E: Display>(
    question: &str,
    usual: &str,
    read: impl Fn(&str) -> Result<T, E>,
) -> Result<T> {
    loop {
        match read(&questions::ask(question, usual)?) {
            Ok(answer) => return Ok(answer),
            Err(why) => note(one_line(&why.to_string())),
        }
    }
}

fn choose(found: &[Model]) -> Result<Vec<Model>> {
    let rows = found.iter().zip(1..).map(|(model, number): (_, u32)| {
        let kind = if model.is_embedder() { "embeddings" } else { "chat" };
        vec![number.to_string(), model.name.clone(), kind.into(), model.engine.to_string()]
    });
    note(table(&[], rows));
    ask(
        "Which to sell? Give numbers, or `all`. Only sell models whose licence allows it.",
        "1",
        |answer| {
            let words = answer.split([',', ' ']).filter(|word| !word.is_empty());
            let place = |word: &str| {
                word.parse::<usize>().ok()?.checked_sub(1).filter(|it| *it < found.len())
            };
            let places: Option<std::collections::BTreeSet<_>> =
                match answer.eq_ignore_ascii_case("all") {
                    true => Some((0..found.len()).collect()),
                    false => words.map(place).collect(),
                };
            let places = places.filter(|places| !places.is_empty());
            let places =
                places.ok_or(format!("give numbers from 1 to {}, as in 1,2", found.len()))?;
            Ok::<_, String>(places.into_iter().map(|place| found[place].clone()).collect())
        },
    )
}

/// llama.cpp's usual port is also the gateway's.
fn usual_listen(models: &[Model]) -> SocketAddr {
    let at = |port| SocketAddr::from(([127, 0, 0, 1], port));
    if models.iter().all(|model| model.engine.port() != Some(USUAL_PORT)) {
        return at(USUAL_PORT);
    }
    let mut later = (USUAL_PORT + 1..USUAL_PORT + 100).map(at);
    later.find(|address| TcpListener::bind(address).is_ok()).unwrap_or(at(USUAL_PORT + 1))
}

impl Init {
    pub(super) async fn run(self, path: &Path, settings: &Settings, output: Output) -> Result<()> {
        if path.exists() {
            return Err(files::already_there(path));
        }
        let asks = !self.yes && !output.json && questions::is_attended();
        let models = self.models(asks).await?;
        // Nothing but a question needs the chain.
        let chain = if asks { settings.chain().await.ok() } else { None };
        settings.known_currency().iter().for_each(output::set_currency);
        let (listen, mut services) =
            (self.listen.unwrap_or_else(|| usual_listen(&models)), Vec::new());
        for model in models {
            services.push(self.service(model, &services, asks)?);
        }
        let public_url = match &self.public_url {
            None if asks && !chain.is_some_and(|chain| chain.rpc().is_dev()) => ask(
                "At which URL will customers reach this gateway, as in https://gpu.example.com?",
                "later",
                |answer| match answer.parse::<Url>() {
                    Ok(url) if url.scheme().starts_with("http") => Ok(Some(url)),
                    _ if answer == "later" => Ok(None),
                    _ => Err("it begins with https://"),
                },
            )?,
            given => given.clone(),
        };
        let file = ProviderFile {
            listen,
            public_url: public_url.as_ref(),
            book: "provider.db",
            poll_ms: 1000,
            gas_multiple: 20,
            coin_price: self.coin_price,
            services: &services,
        };
        warn_of_prices(&Config::parse(&file.text(), path)?, settings);
        files::create(path, &file.text())?;

        let rows =
            services.iter().map(|Service { name, model, input_price, output_price, .. }| {
                let prices =
                    [input_price, output_price].map(|price| (*price * Prices::MILLION).to_string());
                vec![name.clone(), model.name.clone(), prices.join(" / "), model.engine.to_string()]
            });
        let text = format!(
            "{}\n\nPRICE is for a million tokens in / out. The gateway will listen on {listen}.\nWrote {}. `infertab doctor --seller` checks it, and `infertab provider serve` sells.",
            table(&["SERVICE", "MODEL", "PRICE", "ENGINE"], rows),
            path.display()
        );
        output.result(&json!({"config": path.to_string_lossy()}), text);
        Ok(())
    }

    async fn models(&self, asks: bool) -> Result<Vec<Model>> {
        let engine = self.engine_url.as_ref();
        if !self.models.is_empty() {
            let named = self.models.iter().map(|name| engines::named(engine, name));
            return futures::future::try_join_all(named).await;
        }
        let found = waiting("Looking for an engine", engines::on_offer(engine)).await?;
        if asks && found.len() > 1 { choose(&found) } else { Ok(found[..1].into()) }
    }

    fn service(&self, model: Model, earlier: &[Service], asks: bool) -> Result<Service> {
        let price = |given: Option<Amount>, usual: &str, tokens: &str, asks: bool| match given {
            Some(price) => Ok(price),
            None if asks => {
                let (name, currency) = (one_line(&model.name), output::currency());
                let question =
                    format!("{name}: the price of a million {tokens} tokens, in {currency}?");
                ask(&question, usual, |answer| answer.parse().map(|price: PerMillion| price.0))
            }
            None => anyhow::Ok(usual.parse::<PerMillion>()?.0),
        };
        let input = self.input_price.or(self.input_price_per_million.map(|price| price.0));
        let output = self.output_price.or(self.output_price_per_million.map(|price| price.0));
        let input_price = price(input, USUAL_PRICES[0], "prompt", asks)?;
        let output_price =
            price(output, USUAL_PRICES[1], "generated", asks && !model.is_embedder())?;

        let kind = if model.is_embedder() { "embeddings" } else { "chat" };
        let chosen = self.name.clone().filter(|_| earlier.is_empty());
        let names = chosen
            .into_iter()
            .chain([kind.into()])
            .chain((2..).map(|n: u32| format!("{kind}-{n}")));
        let mut names = names.filter(|name| earlier.iter().all(|other| other.name != *name));
        Ok(Service {
            name: names.next().unwrap_or_default(),
            model,
            input_price,
            output_price,
            credit: self.credit,
        })
    }
}
