//! The servers of one run.

use std::path::PathBuf;

use alloy::{primitives::U256, providers::Provider, signers::local::PrivateKeySigner};
use anyhow::Result;
use infertab_bindings::{Chain, Rpc, SignerWallet};
use url::Url;

use crate::{Nostr, Progress, Training, server::Server, tools::Tools};

/// Anvil's first account. The whole world knows this key.
pub const USER_KEY: &str = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";
/// Its second, likewise.
pub const PROVIDER_KEY: &str = "0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";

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
        let (mut anvil, progress) = (self.tools.anvil().await?, self.tools.0);
        anvil.args(["--host", "127.0.0.1", "--port", "0"]).env("NO_COLOR", "1");
        let anvil = self.servers.push_mut(Server::spawn("anvil", anvil, &self.logs)?);
        let address = progress.waiting("Starting the chain", anvil.announcement("Listening on "));
        let url = format!("http://{}", address.await?);
        let chain = progress.waiting("Deploying", deploy(&url.parse()?, lock_time)).await?;
        Ok((url, chain))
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
        Ok(self.nostr.insert(Nostr::start().await?))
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
async fn deploy(url: &Url, lock_time: u32) -> Result<Chain> {
    let (rpc, deployer) = (Rpc::connect(url, None).await?, PrivateKeySigner::random());
    let funding = rpc.node().raw_request::<_, ()>(
        "anvil_setBalance".into(),
        (deployer.address(), U256::from(u64::MAX)),
    );
    funding.await.map_err(|error| rpc.explain(error))?;
    Ok(Chain::deploy(rpc, &SignerWallet(deployer), lock_time).await?)
}
