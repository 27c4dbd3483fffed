//! The dstack agent of the TEE that the provider runs in, and Intel's documents about that machine.

use std::time::Duration;

use alloy::primitives::{Bytes, hex};
use dcap_qvl::{intel, quote::Quote};
use infertab_bindings::{platform, root_cause};
use infertab_protocol::{
    Address, B256, Fault, SigningKey,
    attestation::{Collateral, Evidence, report_data},
};
use percent_encoding::percent_decode;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};
use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

use crate::{Error, admit::too_many, config::Attestation};

const PATIENCE: Duration = Duration::from_secs(20);
/// Intel's documents last a month.
const REFRESH_AFTER: Duration = Duration::from_secs(3600);
const QUOTES_AT_ONCE: usize = 16;

pub(crate) struct Agent {
    agent: reqwest::Client,
    agent_url: String,
    http: reqwest::Client,
    pccs: String,
    collateral: Mutex<Option<(Instant, Collateral)>>,
    quoting: Semaphore,
}

fn failure(party: &'static str) -> impl Fn(reqwest::Error) -> Error {
    move |error| {
        let cause = error
            .status()
            .map_or_else(|| root_cause(&error), |status| format!("HTTP status {status}"));
        Error::Attestation(format!("{party} gave no usable answer ({cause})"))
    }
}

fn unreadable<E>(what: &'static str) -> impl Fn(E) -> Error {
    move |_| Error::Attestation(format!("{what} cannot be read"))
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
        let pccs = config.pccs.as_str().trim_end_matches('/');
        let agent = Self {
            agent: builder.no_proxy().timeout(PATIENCE).build().map_err(failure("the agent"))?,
            agent_url: agent_url.into(),
            http: platform::http_client(PATIENCE)?,
            pccs: pccs
                .trim_end_matches("/sgx/certification/v4")
                .trim_end_matches("/tdx/certification/v4")
                .into(),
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
            Some((_, old)) => self.fetch_collateral(quote).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "using older documents from Intel");
                old
            }),
            None => self.fetch_collateral(quote).await?,
        };
        *cached = Some((Instant::now(), collateral.clone()));
        Ok(collateral)
    }

    /// dcap-qvl's own client would switch the whole program's DNS resolver and JSON key order.
    async fn fetch_collateral(&self, quote: &[u8]) -> Result<Collateral, Error> {
        #[derive(Deserialize)]
        struct Signed {
            /// The signature is over these exact bytes.
            #[serde(rename = "tcbInfo", alias = "enclaveIdentity")]
            document: Box<RawValue>,
            signature: Bytes,
        }
        let signed = |body: &[u8]| {
            serde_json::from_slice::<Signed>(body).map_err(unreadable("a document from the PCCS"))
        };
        let bad_quote = unreadable("the agent's quote, or the certificate chain in it,");
        let quote = Quote::parse(quote).map_err(&bad_quote)?;
        let fmspc = hex::encode_upper(intel::quote_fmspc(&quote).map_err(&bad_quote)?);
        let ca = intel::quote_ca(&quote).map_err(&bad_quote)?.as_id_str();
        let tee = if quote.header.is_sgx() { "sgx" } else { "tdx" };

        let (pck_crl_issuer_chain, pck_crl) =
            self.document("sgx", &format!("pckcrl?ca={ca}&encoding=der")).await?;
        let (tcb_info_issuer_chain, tcb) =
            self.document(tee, &format!("tcb?fmspc={fmspc}&update=standard")).await?;
        let (qe_identity_issuer_chain, qe) =
            self.document(tee, "qe/identity?update=standard").await?;
        let (_, root_crl) = self.document("sgx", "rootcacrl").await?;
        let (tcb, qe) = (signed(&tcb)?, signed(&qe)?);
        Ok(Collateral {
            pck_crl_issuer_chain,
            root_ca_crl: hex::decode(root_crl.trim_ascii()).unwrap_or(root_crl).into(),
            pck_crl: pck_crl.into(),
            tcb_info_issuer_chain,
            tcb_info: tcb.document.get().into(),
            tcb_info_signature: tcb.signature,
            qe_identity_issuer_chain,
            qe_identity: qe.document.get().into(),
            qe_identity_signature: qe.signature,
        })
    }

    /// The chain of its issuer, and its body.
    async fn document(&self, tee: &str, path: &str) -> Result<(String, Vec<u8>), Error> {
        let call = async {
            let url = format!("{}/{tee}/certification/v4/{path}", self.pccs);
            let response = self.http.get(url).send().await?.error_for_status()?;
            let chain = response
                .headers()
                .iter()
                .find(|(name, _)| name.as_str().ends_with("-issuer-chain"));
            let chain = chain.map(|(_, value)| {
                percent_decode(value.as_bytes()).decode_utf8_lossy().into_owned()
            });
            Ok((chain.unwrap_or_default(), response.bytes().await?.into()))
        };
        call.await.map_err(failure("the PCCS"))
    }
}
