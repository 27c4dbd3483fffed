//! The servers of one run.

use std::path::PathBuf;

use alloy::{primitives::U256, providers::Provider, signers::local::PrivateKeySigner};
use anyhow::{Context, Result};
use infertab_bindings::{Blueprint, Chain, Rpc, RpcOptions, SignerWallet};
use infertab_markets::dev::{RelayProduct, WalletProduct};
use infertab_protocol::{Address, Amount, chains::KnownChain};
use url::Url;

use crate::{Nostr, Progress, Training, Usdc, server::Server, tools::Tools};

/// Anvil's first account. The whole world knows this key.
pub const USER_KEY: &str = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";
/// Its second, likewise.
pub const PROVIDER_KEY: &str = "0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";
/// Its third, for a second provider.
pub const SELLER_KEY: &str = "0x5de4111afa1a4b94908f83103eb1f1706367c2e68ca870fc3fb9a804cdab365a";

/// anvil's arguments for a base fee like a rollup's.
pub const CHEAP_GAS: &[&str] = &["--base-fee", "1000000", "--disable-min-priority-fee"];
/// The priority fee that goes with those, in gwei. anvil suggests 1 whatever its arguments are.
pub const CHEAP_TIP: &str = "0.005";

/// What has been started so far. Each step first installs what it lacks.
pub struct Market {
    logs: PathBuf,
    tools: Tools,
    servers: Vec<Server>,
    nostr: Option<Nostr>,
}

impl Market {
    /// A market whose servers write their logs into the folder `logs`.
    pub fn new(logs: PathBuf, progress: Progress) -> Self {
        Self { logs, tools: Tools(progress), servers: Vec::new(), nostr: None }
    }

    /// What it takes to fine-tune the small model.
    pub async fn training(&self) -> Result<Training> {
        self.tools.training().await
    }

    /// Starts a chain with a ledger on it, and returns it with its node's URL.
    pub async fn chain(&mut self, lock_time: u32) -> Result<(String, Chain)> {
        let (url, rpc) = self.anvil(&[], RpcOptions::default()).await?;
        let deployer = deployer(&rpc).await?;
        let deployment = Chain::deploy(rpc, &deployer, lock_time);
        Ok((url, self.tools.0.waiting("Deploying", deployment).await?))
    }

    /// The same with a ledger in USDC, on a chain whose gas is as cheap as a rollup's. The user gets
    /// `wealth`, and has no gas.
    pub async fn usdc_chain(
        &mut self,
        chain_id: u64,
        lock_time: u32,
        wealth: Amount,
    ) -> Result<(String, Chain)> {
        let token = KnownChain::with_id(chain_id).and_then(|chain| chain.usdc);
        let token =
            token.with_context(|| format!("USDC's address on chain {chain_id} is not known"))?;
        let (packages, id) = (self.tools.usdc().await?, chain_id.to_string());
        let mut options = RpcOptions::default();
        options.priority_fee = CHEAP_TIP.parse().ok();
        let (url, rpc) = self.anvil(&[&["--chain-id", &id], CHEAP_GAS].concat(), options).await?;
        let deployment = async {
            let (user, deployer) =
                (USER_KEY.parse::<PrivateKeySigner>()?.address(), deployer(&rpc).await?);
            set_balance(&rpc, user, 0).await?;
            Usdc::install(&rpc, &packages, token, "USDC").await?.mint(user, wealth).await?;
            let mut blueprint = Blueprint::known(Some(token));
            (blueprint.lock_time, blueprint.salt) = (lock_time, deployer.0.address().into_word());
            blueprint.deploy(&rpc, &deployer).await?;
            anyhow::Ok(Chain::at(rpc.clone(), blueprint.address()).await?)
        };
        Ok((url, self.tools.0.waiting("Deploying", deployment).await?))
    }

    async fn anvil(&mut self, arguments: &[&str], options: RpcOptions) -> Result<(String, Rpc)> {
        let (mut anvil, progress) = (self.tools.anvil().await?, self.tools.0);
        anvil.args(["--host", "127.0.0.1", "--port", "0"]).args(arguments).env("NO_COLOR", "1");
        let anvil = self.servers.push_mut(Server::spawn("anvil", anvil, &self.logs)?);
        let address = progress.waiting("Starting the chain", anvil.announcement("Listening on "));
        let url = format!("http://{}", address.await?);
        let rpc = Rpc::connect_with(&url.parse()?, None, &options).await?;
        Ok((url, rpc))
    }

    /// Starts the small model, and returns its OpenAI base URL.
    pub async fn engine(&mut self) -> Result<Url> {
        let (engine, progress) = (self.tools.engine().await?, self.tools.0);
        let engine = self.servers.push_mut(Server::spawn("engine", engine, &self.logs)?);
        let address = progress.waiting("Loading the model", engine.announcement("ready at "));
        Ok(format!("{}/v1", address.await?).parse()?)
    }

    /// Starts the relay and the wallets.
    pub async fn nostr(&mut self) -> Result<&Nostr> {
        self.nostr_like(None, None).await
    }

    /// The same, with a relay and wallets that imitate real ones.
    pub async fn nostr_like(
        &mut self,
        relay: Option<RelayProduct>,
        wallet: Option<WalletProduct>,
    ) -> Result<&Nostr> {
        Ok(self.nostr.insert(Nostr::start(relay, wallet).await?))
    }

    /// Waits until a server has stopped by itself.
    pub async fn failure(&mut self) -> anyhow::Error {
        let exits = self.servers.iter_mut().map(|server| Box::pin(server.exited()));
        futures::future::select_all(exits).await.0
    }

    /// Stops every server.
    pub async fn stop(self) {
        futures::future::join_all(self.servers.into_iter().map(Server::stop)).await;
    }
}

/// A new deployer gives each run new addresses, so no state or signature of an earlier run applies.
async fn deployer(rpc: &Rpc) -> Result<SignerWallet<PrivateKeySigner>> {
    let key = PrivateKeySigner::random();
    set_balance(rpc, key.address(), u64::MAX).await.map(|()| SignerWallet(key))
}

async fn set_balance(rpc: &Rpc, wallet: Address, wei: u64) -> Result<()> {
    let set = rpc.node().raw_request("anvil_setBalance".into(), (wallet, U256::from(wei)));
    Ok(set.await.map_err(|error| rpc.explain(error))?)
}
