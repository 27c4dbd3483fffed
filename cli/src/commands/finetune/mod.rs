//! Fine-tuning, in one command or step by step.

mod jobs;
mod ordering;
mod run;
mod transfer;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use infertab_broker::{
    Broker,
    tuning::{FileId, Seller, Service},
};
use infertab_protocol::{Address, Prices, parse_address, text::one_line};
use serde_json::json;

use self::{jobs::JobCommand, ordering::Terms, transfer::Way};
use super::{dataset::Source, services::proof};
use crate::{
    output::{Output, money, table, time, waiting},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Finetune {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    choice: Choice,
}

#[derive(Args)]
struct Choice {
    /// Whose service to use
    #[arg(long, global = true, env = "INFERTAB_PROVIDER", value_name = "ADDRESS", value_parser = parse_address)]
    provider: Option<Address>,
    /// The service's name
    #[arg(long, global = true, value_name = "NAME")]
    service: Option<String>,
    /// Send the dataset and fetch the model through 0G Storage, both encrypted. You pay for the dataset
    #[arg(long, global = true)]
    storage: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Do every step, from a dataset to a decrypted adapter. Run it again to resume
    Run(run::Run),
    /// List the fine-tuning services. It needs no wallet
    Services {
        /// Only those that tune this model
        #[arg(long)]
        model: Option<String>,
    },
    /// Check a provider's quote, if it has one, and accept its signer
    Trust,
    /// Check a dataset and upload it. Run it again to resume
    Upload(Source),
    /// List your datasets at a provider
    Files {
        /// Delete this one first
        #[arg(long, value_name = "FILE_ID")]
        delete: Option<FileId>,
    },
    /// Show the exact price of a job
    Price(Job),
    /// Sign for a job, and lock its fee
    Create(Job),
    /// Sign for a job, and print the header with which an OpenAI client creates it
    Headers(Job),
    /// Print a key with which an OpenAI client uses your files and jobs for a day. It cannot spend
    ApiKey,
    #[command(flatten)]
    Job(JobCommand),
}

#[derive(Args)]
struct Job {
    /// An uploaded dataset
    #[arg(value_name = "FILE_ID")]
    file: FileId,
    #[command(flatten)]
    terms: Terms,
}

impl Finetune {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let choice = &self.choice;
        let seller = async || choice.seller(&settings.broker().await?, None).await;
        match self.action {
            Action::Run(run) => run.run(choice, settings, output).await?,
            Action::Job(command) => {
                command.run(&settings.broker().await?, choice.way(settings), output).await?
            }
            Action::Services { model } => {
                let tuning = settings.lister().await?.fine_tuning();
                let services =
                    waiting("Reading the services", tuning.services(model.as_deref())).await?;
                output.result(&services, list(&services));
            }
            Action::Trust => {
                let seller = seller().await?;
                let transaction =
                    waiting("Waiting for the chain", seller.acknowledge_signer()).await?;
                let Service { provider, signer, offer, .. } = seller.service();
                output.result(
                    &json!({"provider": provider, "signer": signer, "verifiability": offer.verifiability, "transaction": transaction}),
                    format!("Accepted {signer} as the signer of {provider}, which is {}.", proof(&offer.verifiability)),
                );
            }
            Action::Upload(source) => {
                let bytes = source.read()?;
                let (dataset, broker) = (source.prepare(&bytes)?, settings.broker().await?);
                ordering::say_gas(&broker).await?;
                let seller = choice.seller(&broker, None).await?;
                let file = choice.way(settings).upload(&seller, &dataset, &source.name()).await?;
                output.result(&file, file.id.to_string());
            }
            Action::Files { delete } => {
                let seller = seller().await?;
                if let Some(id) = delete {
                    seller.delete_file(id).await?;
                }
                let files = seller.files().await?;
                let rows = files.iter().map(|file| {
                    vec![
                        file.id.to_string(),
                        file.filename.clone(),
                        file.summary.examples.to_string(),
                        file.bytes.to_string(),
                        time(file.created_at),
                    ]
                });
                output.result(
                    &files,
                    table(&["FILE", "NAME", "EXAMPLES", "BYTES", "UPLOADED"], rows),
                );
            }
            Action::ApiKey => {
                let broker = settings.broker().await?;
                let Service { provider, offer, .. } =
                    choice.seller(&broker, None).await?.service().clone();
                let key = broker.fine_tuning().api_key(provider).await?;
                output.result(&json!({"apiKey": key, "endpoint": offer.url}), &key);
            }
            Action::Price(job) => {
                let (seller, price) = job.price(choice, settings).await?;
                output.result(&price, job.terms.describe(&seller, &price));
            }
            Action::Create(job) => {
                let (seller, price) = job.price(choice, settings).await?;
                let id = ordering::place(&seller, &job.terms.order(&seller, &price).await?).await?;
                output.result(&json!({"id": id, "fee": price.fee}), id.to_string());
            }
            Action::Headers(job) => {
                let (seller, price) = job.price(choice, settings).await?;
                let order = job.terms.order(&seller, &price).await?;
                let [(name, value)] =
                    waiting("Setting the fee aside", seller.request_headers(&order)).await?;
                output.result(&json!({ name: value }), format!("{name}: {value}"));
            }
        }
        Ok(())
    }
}

impl Job {
    async fn price(
        &self,
        choice: &Choice,
        settings: &Settings,
    ) -> Result<(Seller, infertab_broker::tuning::Price)> {
        let parameters = self.terms.parameters()?;
        let seller = choice.seller(&settings.broker().await?, Some(&self.terms.model)).await?;
        let price = self.terms.price(&seller, &seller.file(self.file).await?, parameters).await?;
        Ok((seller, price))
    }
}

impl Choice {
    fn way<'a>(&self, settings: &'a Settings) -> Way<'a> {
        if self.storage { Way::Storage(settings) } else { Way::Direct }
    }

    /// Data and money never go to a stranger picked by chance: the choice must come down to one.
    async fn seller(&self, broker: &Broker, model: Option<&str>) -> Result<Seller> {
        let tuning = broker.fine_tuning();
        let mut found = tuning.services(model).await?;
        found.retain(|service| {
            self.provider.is_none_or(|provider| provider == service.provider)
                && self.service.as_ref().is_none_or(|name| *name == service.offer.name)
        });
        match &found[..] {
            [] => bail!(
                "no fine-tuning service matches{}. `infertab finetune services` lists what is on offer",
                model
                    .map(|model| format!(" for the model `{}`", one_line(model)))
                    .unwrap_or_default()
            ),
            [service] => Ok(tuning.seller(service.provider, &service.offer.name).await?),
            _ => bail!(
                "several services match. Choose with --provider or --service.\n\n{}",
                list(&found)
            ),
        }
    }
}

fn percent(share: u16) -> String {
    format!("{}%", f64::from(share) / 100.0)
}

fn list(services: &[Service]) -> String {
    if services.is_empty() {
        return "No fine-tuning services are listed.".into();
    }
    let rows = services.iter().map(|Service { provider, offer, occupied, .. }| {
        let gpus = format!("{} {}", offer.quota.gpu_count, offer.quota.gpu_type);
        vec![
            provider.to_string(),
            offer.name.clone(),
            offer.models.iter().map(|model| model.name.as_str()).collect::<Vec<_>>().join(", "),
            money(offer.price_per_token * Prices::MILLION),
            money(offer.minimum_fee),
            percent(offer.share),
            gpus.trim().into(),
            if *occupied { "occupied" } else { "free" }.into(),
            proof(&offer.verifiability).into(),
        ]
    });
    format!(
        "{}\n\nPrices are per million tokens and epoch. The provider keeps its share of a model that you never collect.",
        table(
            &[
                "PROVIDER", "SERVICE", "MODELS", "PRICE", "MINIMUM", "SHARE", "GPUS", "STATE",
                "PROOF"
            ],
            rows
        )
    )
}
