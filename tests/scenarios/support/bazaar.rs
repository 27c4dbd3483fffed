//! A world whose provider also sells on Nostr, with a relay and simulated wallets.

use std::{process::Stdio, time::Duration};

use axum::{Json, Router, http::StatusCode, routing::any};
use infertab_markets::{
    Keys, PublicKey,
    dev::{Relay, RelayHabits, RelayProduct, SimulatedWallet, WalletProduct},
    event::{Draft, keys_from},
    lightning::{Connection, Demand, Invoice, Msat, Wallet},
    relay::Relays,
};
use infertab_protocol::B256;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{
    Cli, Gateway, PROVIDER, ROOT, Response, Run, World, chat_request, eventually, key, serve,
};

pub(crate) const PURSE: Msat = Msat::from_sats(10_000);

/// A variable that names the wallet and the relay that a default setup imitates, as `lnbits,strfry`.
pub(crate) const PRODUCTS: &str = "SCENARIO_PRODUCTS";

pub(crate) struct Bazaar {
    pub(crate) world: World,
    /// It only forwards ephemeral events, unless the test asks for more.
    pub(crate) relay: Option<Relay>,
    pub(crate) relays: Relays,
    pub(crate) gateway: Option<Gateway>,
    pub(crate) cli: Cli,
    pub(crate) seller: PublicKey,
    pub(crate) purse: Wallet,
    pub(crate) till: Wallet,
    pub(crate) wallets: SimulatedWallet,
    /// The buyer's and the seller's.
    pub(crate) accounts: [Connection; 2],
    pub(crate) habits: RelayHabits,
    /// The wallets have a relay of their own.
    _bank: Relay,
}

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) holds: bool,
    pub(crate) replays: bool,
    pub(crate) tools: bool,
    /// What both wallets imitate. Alby Hub alone holds payments, so the seller's imitates that when
    /// it `holds`, and only then.
    pub(crate) wallet: Option<WalletProduct>,
    pub(crate) relay: Option<RelayProduct>,
    /// Invoices last ten seconds.
    pub(crate) hurried: bool,
}

impl Default for Setup {
    fn default() -> Self {
        let products = std::env::var(PRODUCTS).unwrap_or_default();
        let (wallet, relay) = products.split_once(',').unzip();
        Self {
            holds: false,
            replays: false,
            tools: false,
            wallet: wallet.map(|name| name.parse().unwrap()),
            relay: relay.map(|name| name.parse().unwrap()),
            hurried: false,
        }
    }
}

/// An invoice of `wallet`, and with a `hold` one that waits for that preimage.
pub(crate) async fn invoice(
    wallet: &Wallet,
    sats: u64,
    seconds: u64,
    hold: Option<B256>,
) -> Invoice {
    let demand = Demand {
        amount: Msat::from_sats(sats),
        description: String::new(),
        hashed: false,
        lifetime: Duration::from_secs(seconds),
        hold: hold.map(|preimage| B256::from_slice(&Sha256::digest(preimage))),
    };
    wallet.invoice(&demand).await.unwrap()
}

/// A script in the folder of the markets' peers.
pub(crate) fn peer(cli: &Cli, script: &str, arguments: &[&str]) -> Command {
    let folder = format!("{ROOT}/tests/peers/markets");
    assert!(
        std::fs::exists(format!("{folder}/node_modules")).unwrap(),
        "the peers are missing. Run scripts/test, which installs them"
    );
    cli.program("node", &[&[format!("{folder}/{script}").as_str()], arguments].concat())
}

/// Starts a peer that keeps running, and gives its first line.
pub(crate) async fn resident(mut command: Command) -> (Child, String) {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next_line().await;
    (child, line.unwrap().expect("the peer did not start"))
}

impl Bazaar {
    pub(crate) async fn new(setup: Setup) -> Self {
        let mut bazaar = Self::idle(setup).await;
        bazaar.start().await;
        bazaar
    }

    pub(crate) async fn idle(setup: Setup) -> Self {
        let mut world = World::idle("0.002").await;
        let mut habits = setup.relay.map(RelayProduct::habits).unwrap_or_default();
        if setup.replays {
            habits.replay = Relay::USUAL_REPLAY;
        }
        let (relay, bank) = (
            Relay::with_habits(0, habits).await.unwrap(),
            Relay::start(0, Relay::USUAL_REPLAY).await.unwrap(),
        );
        let wallets = SimulatedWallet::new(bank.url());
        let open = async |balance, holds| match setup.wallet {
            Some(_) if holds => wallets.open_like(WalletProduct::AlbyHub, balance).await,
            Some(product) if balance == PURSE || !product.holds() => {
                wallets.open_like(product, balance).await
            }
            _ => wallets.open(balance, holds).await,
        };
        let purse = open(PURSE, false).await.unwrap();
        let till = open(Msat::ZERO, setup.holds).await.unwrap();
        let url = relay.url().clone();
        world.toml += &format!(
            "[nostr]\nrelays = [\"{url}\"]\n[[nostr.offer]]\nservice = \"chat\"\nrequest_msat = 2000\ntoken_msat = 10\n"
        );
        if setup.hurried {
            world.toml = world.toml.replace("[nostr]", "[nostr]\ninvoice_seconds = 10");
        }
        if setup.tools {
            let server = format!(
                "{ROOT}/tests/peers/markets/node_modules/@modelcontextprotocol/server-everything/dist/index.js"
            );
            world.toml += &format!(
                "[[nostr.mcp]]\ncommand = [\"node\", \"{server}\"]\nenv = {{ SHOWN = \"yes\" }}\ntools = {{ echo = 0, get-env = 0, get-sum = 3, trigger-long-running-operation = 5 }}\n"
            );
        }
        world.environment.push(("INFERTAB_PROVIDER_NWC".into(), till.clone()));
        let cli = Cli::in_folder(world.folder.path())
            .with("INFERTAB_RELAYS", &url)
            .with("INFERTAB_NWC", &purse)
            .with("INFERTAB_LIGHTNING_NETWORK", "regtest")
            .with("INFERTAB_TIMEOUT", 60);
        Self {
            relays: Relays::new([url]),
            relay: Some(relay),
            gateway: None,
            seller: keys_from(key(PROVIDER).to_bytes()).public_key(),
            purse: Wallet::new(purse.parse().unwrap()),
            till: Wallet::new(till.parse().unwrap()),
            accounts: [purse, till].map(|uri| uri.parse().unwrap()),
            wallets,
            habits,
            _bank: bank,
            world,
            cli,
        }
    }

    pub(crate) async fn start(&mut self) {
        let gateway = Gateway::start(&self.world).await;
        self.world.front.point_at(&gateway.url);
        self.gateway = Some(gateway);
    }

    /// With SIGKILL.
    pub(crate) async fn kill(&mut self) {
        self.gateway.take().unwrap().child.kill().await.unwrap();
    }

    pub(crate) async fn peer(&self, script: &str, arguments: &[&str]) -> Value {
        Run::of(peer(&self.cli, script, arguments), "").await.json()
    }

    pub(crate) async fn chat(&self, market: &str, prompt: &str) -> Run {
        self.cli.run(&["chat", "--market", market, "--json", prompt]).await
    }

    /// Asks for a NIP-105 quote as any HTTP client would, and gives its invoice and its result's URL.
    pub(crate) async fn quote(&self, prompt: &str) -> (Invoice, String) {
        let request = self.world.http.post(format!("{}/nostr/chat", self.world.front.url));
        let quote = Response::of(request.json(&chat_request(prompt))).await.json();
        let url = quote["successAction"]["url"].as_str().unwrap().into();
        (quote["pr"].as_str().unwrap().parse().unwrap(), url)
    }

    /// Lists the NIP-105 service `api` of a stranger, at 5 sats. It answers each request with the
    /// next of the `invoices`, and each poll with `result`. Gives its key.
    pub(crate) async fn stranger(
        &self,
        invoices: Vec<Invoice>,
        result: (StatusCode, Value),
    ) -> String {
        let url =
            serve(Router::new().fallback(any(async move || (result.0, Json(result.1))))).await;
        let invoices = std::sync::Arc::new(std::sync::Mutex::new(invoices.into_iter()));
        let quote = async move || {
            let quote =
                json!({"pr": invoices.lock().unwrap().next(), "successAction": {"url": url}});
            (StatusCode::PAYMENT_REQUIRED, Json(quote))
        };
        let endpoint = serve(Router::new().fallback(any(async move || quote().await))).await;
        let offer = Draft::new(31402, json!({"endpoint": endpoint, "status": "UP", "cost": 5000}));
        let offer = offer.tag("d", "api").sign(&Keys::generate());
        self.relays.publish(&offer).await.unwrap();
        offer.pubkey.to_hex()
    }

    /// What the buyer's and the seller's wallets hold.
    pub(crate) fn balances(&self) -> [Msat; 2] {
        self.accounts.each_ref().map(|account| self.wallets.balance(account))
    }

    /// Waits until this much has left the buyer's wallet, and is in the seller's.
    pub(crate) async fn has_moved(&self, amount: Msat) {
        let what = format!("{amount} moved, from the balances {:?}", self.balances());
        eventually(&what, async || self.balances() == [PURSE - amount, amount]).await;
    }

    /// What the seller owes its customers.
    pub(crate) async fn credit(&self) -> Msat {
        let cli = self
            .cli
            .with("INFERTAB_RPC_URL", &self.world.anvil.url)
            .with("INFERTAB_LEDGER", self.world.chain.ledger());
        Msat(cli.json(&["provider", "status", "--config", "provider.toml"]).await["lightning"]["creditMsat"].as_u64().unwrap())
    }
}

/// An amount of the currency `sat` in a JSON document.
pub(crate) fn msat(units: &Value) -> Msat {
    Msat::within(serde_json::from_value(units.clone()).unwrap())
}
