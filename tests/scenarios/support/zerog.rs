//! A world whose provider also sells on 0G's real contracts, which are on a chain of their own.

use serde_json::{Value, json};

use super::{Anvil, Cli, Gateway, PROVIDER, Run, World, key, peer};

pub(crate) struct Zerog {
    pub(crate) world: World,
    pub(crate) anvil: Anvil,
    pub(crate) gateway: Option<Gateway>,
    /// User 1, with 0G in its wallet and no other market.
    pub(crate) cli: Cli,
    pub(crate) provider: String,
}

impl Zerog {
    pub(crate) async fn idle() -> Self {
        let (mut world, anvil) = tokio::join!(World::idle("0.002"), Anvil::start());
        for wallet in [1, PROVIDER] {
            anvil
                .call("anvil_setBalance", json!([key(wallet).address(), "0x3635c9adc5dea00000"]))
                .await;
        }
        let cli = Cli::in_folder(world.folder.path())
            .with("INFERTAB_NETWORK_RPC_URL", &anvil.url)
            .with("INFERTAB_PRIVATE_KEY", key(1).to_bytes());
        let network = Run::of(peer(&cli, "zerog.js", &["deploy"]), "").await.json();
        world.toml += &format!(
            "[claims]\ngas_multiple = 0\n[zerog]\nnetwork = {network}\nrpc_url = \"{}\"\nservice = \"chat\"\ninput_price = \"0.00001\"\noutput_price = \"0.00004\"\nstake = \"100\"\nsettle_seconds = 1\n",
            anvil.url
        );
        let cli = cli.with("INFERTAB_NETWORK", network.as_str().unwrap());
        Self { provider: world.provider.to_string(), world, anvil, gateway: None, cli }
    }

    pub(crate) async fn new() -> Self {
        let mut zerog = Self::idle().await;
        zerog.open().await;
        zerog
    }

    pub(crate) async fn start(&mut self) {
        let gateway = Gateway::start(&self.world).await;
        self.world.front.point_at(&gateway.url);
        self.gateway = Some(gateway);
    }

    /// Starts the provider, and has the contract's owner acknowledge it.
    pub(crate) async fn open(&mut self) {
        self.start().await;
        self.sdk(&["acknowledge", &self.provider]).await;
    }

    pub(crate) async fn sdk(&self, arguments: &[&str]) -> Value {
        Run::of(peer(&self.cli, "zerog.js", arguments), "").await.json()
    }

    pub(crate) async fn run(&self, arguments: &[&str]) -> Value {
        self.cli.json(&[&["zerog"], arguments].concat()).await
    }

    pub(crate) async fn operate(&self, command: &str) -> Run {
        let cli = self
            .cli
            .with("INFERTAB_RPC_URL", &self.world.anvil.url)
            .with("INFERTAB_LEDGER", self.world.chain.ledger());
        cli.with("INFERTAB_PROVIDER_KEY", key(PROVIDER).to_bytes())
            .run(&["provider", command, "--config", "provider.toml", "--json"])
            .await
    }
}
