//! The dstack agent of the TEE that the provider runs in.

use std::time::Duration;

use alloy::primitives::{Bytes, hex};
use infertab_protocol::{
    Address, B256, Fault, SigningKey,
    attestation::{Collateral, Evidence, report_data},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

use crate::{
    Error,
    accounts::admit::too_many,
    attestation::pccs::{PATIENCE, Pccs, failure, unreadable},
    config::Attestation,
};

/// Intel's documents last a month.
const REFRESH_AFTER: Duration = Duration::from_secs(3600);
const QUOTES_AT_ONCE: usize = 16;

pub(crate) struct Agent {
    agent: reqwest::Client,
    agent_url: String,
    pccs: Pccs,
    collateral: Mutex<Option<(Instant, Collateral)>>,
    quoting: Semaphore,
}

impl Agent {
    /// Gets the signer from the agent, so that it never exists outside the TEE, and one quote to
    /// see that quotes can be had.
    pub(crate) async fn connect(
        config: &Attestation,
        provider: Address,
        generation: u32,
    ) -> Result<(Self, SigningKey), Error> {
        let (builder, agent_url) = match config.agent.contains("://") {
            #[cfg(unix)]
            false => {
                (reqwest::Client::builder().unix_socket(config.agent.as_str()), "http://localhost")
            }
            _ => (reqwest::Client::builder(), config.agent.trim_end_matches('/')),
        };
        let agent = Self {
            agent: builder.no_proxy().timeout(PATIENCE).build().map_err(failure("the agent"))?,
            agent_url: agent_url.into(),
            pccs: Pccs::new(&config.pccs)?,
            collateral: Mutex::default(),
            quoting: Semaphore::new(QUOTES_AT_ONCE),
        };

        #[derive(Deserialize)]
        struct Key {
            key: B256,
        }
        let path = format!("infertab/{provider:x}/{generation}");
        let Key { key } = agent
            .ask("GetKey", json!({"path": path, "purpose": "signing", "algorithm": "secp256k1"}))
            .await?;
        let signer = SigningKey::derive(key, b"infertab signer");
        agent.quote(report_data(signer.address(), B256::ZERO)).await?;
        Ok((agent, signer))
    }

    /// A fresh quote for a customer.
    pub(crate) async fn evidence(&self, data: [u8; 64]) -> Result<Evidence, Fault> {
        let _turn = self
            .quoting
            .try_acquire()
            .map_err(|_| too_many(&format!("{QUOTES_AT_ONCE} quotes at once")))?;
        Ok(self.quote(data).await?)
    }

    /// What the agent says of the application, or null.
    pub(crate) async fn info(&self) -> Value {
        self.ask("Info", json!({})).await.unwrap_or_default()
    }

    async fn quote(&self, data: [u8; 64]) -> Result<Evidence, Error> {
        #[derive(Deserialize)]
        struct Reply {
            quote: Bytes,
            #[serde(default)]
            event_log: String,
        }
        let request = json!({"report_data": hex::encode(data)});
        let Reply { quote, event_log } = self.ask("GetQuote", request).await?;
        Ok(Evidence { collateral: self.collateral(&quote).await?, quote, event_log })
    }

    async fn ask<T: DeserializeOwned>(&self, method: &str, body: Value) -> Result<T, Error> {
        let call = async {
            let response =
                self.agent.post(format!("{}/{method}", self.agent_url)).json(&body).send().await?;
            response.error_for_status()?.bytes().await
        };
        // A parser's message could quote the key.
        serde_json::from_slice(&call.await.map_err(failure("the agent"))?)
            .map_err(unreadable("the agent's answer"))
    }

    async fn collateral(&self, quote: &[u8]) -> Result<Collateral, Error> {
        let mut cached = self.collateral.lock().await;
        let collateral = match cached.clone() {
            Some((at, fresh)) if at.elapsed() < REFRESH_AFTER => return Ok(fresh),
            Some((_, old)) => self.pccs.collateral(quote).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "using older documents from Intel");
                old
            }),
            None => self.pccs.collateral(quote).await?,
        };
        *cached = Some((Instant::now(), collateral.clone()));
        Ok(collateral)
    }
}
