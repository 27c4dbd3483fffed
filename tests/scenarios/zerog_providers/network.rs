//! 0G's contracts with the stand-in's services on them, and their customers.

use std::{
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::Duration,
};

use alloy::signers::local::PrivateKeySigner;
use infertab_broker::{
    journal::{Coverage, Journal},
    routing::{Router, Rules},
};
use infertab_protocol::Amount;
use infertab_zerog::{Buyer, Chain, Options};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Child;

use crate::support::*;

pub(super) struct Network {
    anvil: Anvil,
    folder: TempDir,
    addresses: String,
    stand_in: Value,
    _child: Child,
    last_wallet: AtomicU8,
}

pub(super) struct Customer<'a> {
    network: &'a Network,
    key: PrivateKeySigner,
    pub(super) cli: Cli,
}

pub(super) fn asking(model: &str, prompt: &str, stream: bool) -> Value {
    json!({"model": model, "messages": [{"role": "user", "content": prompt}], "stream": stream})
}

impl Network {
    pub(super) async fn start() -> Self {
        let (anvil, folder) = (Anvil::start().await, tempfile::tempdir().unwrap());
        let cli = Cli::in_folder(folder.path()).with("INFERTAB_NETWORK_RPC_URL", &anvil.url);
        let addresses = Run::of(peer(&cli, "zerog.js", &["deploy"]), "").await.json();
        let addresses = addresses.as_str().unwrap().to_owned();
        let cli = cli.with("INFERTAB_NETWORK", &addresses);
        let (_child, line) = resident(peer(&cli, "zerog_provider.js", &[])).await;
        let stand_in = serde_json::from_str(&line).unwrap();
        Self { anvil, folder, addresses, stand_in, _child, last_wallet: 10.into() }
    }

    pub(super) fn provider(&self, name: &str) -> &str {
        self.stand_in["providers"][name].as_str().unwrap()
    }

    /// With 0G in its wallet, and no ledger. The stand-in has no real quotes.
    pub(super) async fn newcomer(&self) -> Customer<'_> {
        let number = self.last_wallet.fetch_add(1, Relaxed);
        let (key, folder) = (key(number), self.folder.path().join(number.to_string()));
        std::fs::create_dir(&folder).unwrap();
        self.anvil.call("anvil_setBalance", json!([key.address(), "0x3635c9adc5dea00000"])).await;
        let cli = Cli::in_folder(&folder)
            .with("INFERTAB_NETWORK_RPC_URL", &self.anvil.url)
            .with("INFERTAB_NETWORK", &self.addresses)
            .with("INFERTAB_PRIVATE_KEY", key.to_bytes())
            .with("INFERTAB_SKIP_QUOTES", true);
        Customer { network: self, key, cli }
    }

    pub(super) async fn customer(&self) -> Customer<'_> {
        let customer = self.newcomer().await;
        customer.buyer(Coverage::Answer).await.0.deposit(coins("10")).await.unwrap();
        customer
    }

    pub(super) async fn ask(&self, route: &str) -> Value {
        let url = format!("{}/{route}", self.stand_in["url"].as_str().unwrap());
        Response::of(reqwest::Client::new().post(url)).await.json()
    }
}

impl Customer<'_> {
    /// As a program would buy, with a journal of its own and little patience for signatures.
    pub(super) async fn buyer(&self, require_signed: Coverage) -> (Buyer, Router) {
        let mut network: infertab_zerog::Network = self.network.addresses.parse().unwrap();
        network.rpc_url = self.network.anvil.url.to_string().parse().ok();
        let (mut options, journal) = (Options::default(), Journal::in_memory().await.unwrap());
        (options.quotes, options.require_signed) = (None, require_signed);
        options.signature_wait = Duration::from_millis(300);
        let chain = Chain::connect(&network).await.unwrap();
        let buyer = Buyer::new(chain, self.key.clone(), journal.clone(), options).unwrap();
        (buyer.clone(), Router::builder(journal, Rules::default()).market(buyer).build())
    }

    /// What one of the stand-in's services has in its books about this customer.
    pub(super) async fn account_at(&self, service: &str) -> Value {
        self.network.ask("books").await[service][self.key.address().to_string()].take()
    }

    pub(super) async fn billed_by(&self, service: &str) -> Amount {
        serde_json::from_value(self.account_at(service).await["billed"].take()).unwrap()
    }

    pub(super) async fn recorded(&self) -> Amount {
        let total = self.cli.json(&["usage"]).await["totals"]["eip155:31337"].take();
        serde_json::from_value(total).unwrap()
    }

    pub(super) fn write(&self, name: &str, text: &str) -> String {
        let path = self.network.folder.path().join(format!("{}-{name}", self.key.address()));
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    }
}
