//! A world whose provider also sells on Nostr, with a relay and simulated wallets.

use std::{process::Stdio, time::Duration};

use infertab_markets::{
    PublicKey,
    dev::{Relay, SimulatedWallet},
    event::keys_from,
    lightning::{Msat, Wallet},
    relay::Relays,
};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{Cli, Gateway, PROVIDER, ROOT, Run, World, eventually, key};

pub(crate) const PURSE: Msat = Msat::from_sats(10_000);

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
    /// The wallets have a relay of their own.
    _bank: (Relay, SimulatedWallet),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Setup {
    pub(crate) holds: bool,
    pub(crate) replays: bool,
    pub(crate) tools: bool,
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
        let replay = if setup.replays { Relay::USUAL_REPLAY } else { Duration::ZERO };
        let (relay, bank) = (
            Relay::start(0, replay).await.unwrap(),
            Relay::start(0, Relay::USUAL_REPLAY).await.unwrap(),
        );
        let wallets = SimulatedWallet::new(bank.url());
        let purse = wallets.open(PURSE, false).await.unwrap();
        let till = wallets.open(Msat::ZERO, setup.holds).await.unwrap();
        let url = relay.url().clone();
        world.toml += &format!(
            "[nostr]\nrelays = [\"{url}\"]\n[[nostr.offer]]\nservice = \"chat\"\nrequest_msat = 2000\ntoken_msat = 10\n"
        );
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
            _bank: (bank, wallets),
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

    /// Waits until this much has left the buyer's wallet, and is in the seller's.
    pub(crate) async fn has_moved(&self, amount: Msat) {
        let balances =
            async || (self.purse.balance().await.unwrap(), self.till.balance().await.unwrap());
        let what = format!("{amount} moved, from the balances {:?}", balances().await);
        eventually(&what, async || balances().await == (PURSE - amount, amount)).await;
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
