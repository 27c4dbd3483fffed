//! From a dataset to a locked fee.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use infertab_broker::Broker;
use infertab_broker::tuning::{DatasetFile, JobId, Parameters, Price, Seller, SignedOrder};
use infertab_protocol::Prices;
use infertab_protocol::text::printable;
use serde_json::{Value, json};

use super::{percent, proof};
use crate::{
    files,
    output::{facts, money, note, waiting},
    questions,
};

#[derive(Args)]
pub(super) struct Terms {
    /// The base model
    #[arg(long)]
    pub(super) model: String,
    /// Passes over the dataset [default: 3]
    #[arg(long, value_name = "COUNT")]
    epochs: Option<u32>,
    /// One training parameter, such as learning_rate=0.001. It can be repeated
    #[arg(long = "set", value_name = "NAME=VALUE")]
    settings: Vec<String>,
    /// A JSON file of training parameters
    #[arg(long, value_name = "FILE")]
    parameters: Option<PathBuf>,
    /// Everything is refunded unless the model is delivered within this time
    #[arg(long, value_name = "HOURS", default_value_t = 24, value_parser = clap::value_parser!(u32).range(1..=8760))]
    deadline: u32,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
}

impl Terms {
    pub(super) fn parameters(&self) -> Result<Parameters> {
        let mut parameters = match &self.parameters {
            Some(path) => Parameters::parse(&files::read(path)?)
                .map_err(|error| anyhow!("{}: {error}", path.display()))?,
            None => Parameters::default(),
        };
        for setting in &self.settings {
            let (name, value) = setting.split_once('=').context("--set takes NAME=VALUE")?;
            parameters
                .set(name.trim(), &value.trim().parse::<f64>().map_or(Value::Null, Value::from))?;
        }
        if let Some(epochs) = self.epochs {
            parameters.set("num_train_epochs", &json!(epochs))?;
        }
        Ok(parameters)
    }

    pub(super) async fn price(
        &self,
        seller: &Seller,
        file: &DatasetFile,
        parameters: Parameters,
    ) -> Result<Price> {
        Ok(waiting("Counting tokens", seller.price(file, &self.model, parameters)).await?)
    }

    pub(super) fn describe(&self, seller: &Seller, price: &Price) -> String {
        let (service, count) = (seller.service(), price.count);
        let (offer, epochs) = (&service.offer, price.parameters.num_train_epochs);
        let mut examples =
            format!("{} examples, {} tokens", price.file.summary.examples, count.tokens);
        if count.truncated > 0 {
            examples += &format!(". {} are too long, and are cut off", count.truncated);
        }
        let basis = match price.fee > offer.price_per_token * count.tokens * u64::from(epochs) {
            true => "the provider's minimum".into(),
            false => format!(
                "{} per million tokens and epoch",
                money(offer.price_per_token * Prices::MILLION)
            ),
        };
        let busy = if service.occupied { ", now occupied" } else { "" };
        facts([
            ("Provider", format!("{}, {}{busy}", service.provider, proof(&offer.verifiability))),
            ("Model", format!("{}, for {epochs} epochs", price.model.name)),
            ("Dataset", examples),
            ("Price", format!("{}, at {basis}", money(price.fee))),
            (
                "Refund",
                format!("all of it, if the job fails or takes over {} hours", self.deadline),
            ),
            (
                "Collect",
                format!(
                    "within {} hours of delivery, or the provider keeps {}",
                    offer.collect_time / 3600,
                    percent(offer.share)
                ),
            ),
        ])
    }

    /// Shows the terms, and signs once the user agrees.
    pub(super) async fn order(&self, seller: &Seller, price: &Price) -> Result<SignedOrder> {
        note(printable(&self.describe(seller, price)));
        if !self.yes {
            let question = format!("Order this job for {}?", money(price.fee));
            questions::agree(&question, "nothing was ordered", "--yes")?;
        }
        Ok(seller.order(price, Duration::from_hours(self.deadline.into())).await?)
    }
}

/// Inference on a token ledger needs no gas, so its users must hear that a job does.
pub(super) async fn say_gas(broker: &Broker) -> Result<()> {
    if broker.chain().token().is_some() {
        let coin = broker.chain().gas_currency();
        note(format!(
            "Fine-tuning takes gas, paid in {coin}, and a balance from `infertab ledger deposit`."
        ));
    }
    Ok(broker.fine_tuning().check_gas().await?)
}

pub(super) async fn place(seller: &Seller, order: &SignedOrder) -> Result<JobId> {
    Ok(waiting("Locking the fee", seller.place(order)).await?)
}
