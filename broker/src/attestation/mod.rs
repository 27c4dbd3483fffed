//! Whether a provider's signer lives in a trusted execution environment. Without the
//! `attestation` feature, every quote is refused.

#[cfg_attr(not(feature = "attestation"), path = "no_quote.rs")]
mod quote;

use std::{collections::BTreeMap, str::FromStr};

use alloy::primitives::Bytes;
use infertab_protocol::{
    Address, B256,
    attestation::{Evidence, Identity, report_data},
};
use serde::Serialize;
use tokio::sync::Mutex;

use crate::{
    Error,
    endpoint::Endpoint,
    shared::{Shared, Vetting, random},
};

/// How long a verified quote is relied on, in seconds.
const FRESH_FOR: u64 = 3600;
const REGISTERS: [(&str, usize); 8] = [
    ("mrtd", 48),
    ("mrconfigid", 48),
    ("rtmr0", 48),
    ("rtmr1", 48),
    ("rtmr2", 48),
    ("rtmr3", 48),
    ("mrenclave", 32),
    ("mrsigner", 32),
];

/// What a quote must show. By default: Intel's root, a machine that is up to date, and any code.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Policy {
    /// The code that must be running. Several values for one register allow any of them.
    pub measurements: Vec<Measurement>,
    /// TCB statuses to accept beside `UpToDate`.
    pub allowed_tcb: Vec<Tcb>,
    /// A root certificate in DER, to trust in place of Intel's.
    pub root: Option<Vec<u8>>,
}

/// A register's expected value, written as `rtmr3=HEX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Measurement(&'static str, Bytes);

/// One of Intel's TCB statuses, such as `SWHardeningNeeded`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tcb(quote::TcbStatus);

/// What a genuine quote says.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Attested {
    /// `tdx` or `sgx`.
    pub tee: &'static str,
    /// Intel's verdict on the machine's patch level.
    pub tcb_status: String,
    /// Intel's advisories that apply to it.
    pub advisories: Vec<String>,
    /// What was measured, by register.
    pub measurements: BTreeMap<&'static str, Bytes>,
    /// What the code inside put into the quote.
    pub report_data: Bytes,
}

/// Why a quote is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Unattested {
    #[error("it has no TEE, and only signs")]
    NoTee,
    #[error("its quote is not valid ({0})")]
    Quote(String),
    #[error("its machine's TCB status is {0}. Allow that status if you accept the risk")]
    Tcb(String),
    #[error("its quote is for another signer than {0}")]
    Signer(Address),
    #[error("its quote is not fresh: it holds another nonce")]
    Nonce,
    #[error("its `{0}` is not the expected one, so it runs other code")]
    Measurement(&'static str),
}

impl Policy {
    /// Checks a quote, and that it binds `signer` and `nonce`.
    pub fn verify(
        &self,
        evidence: &Evidence,
        signer: Address,
        nonce: B256,
        now: u64,
    ) -> Result<Attested, Unattested> {
        let (attested, expected) =
            (self.verify_machine(evidence, now)?, report_data(signer, nonce));
        if !attested.report_data.starts_with(&expected[..32]) {
            return Err(Unattested::Signer(signer));
        }
        if attested.report_data[..] == expected { Ok(attested) } else { Err(Unattested::Nonce) }
    }

    /// Checks a quote's chain, TCB status and measurements, whatever it binds.
    pub fn verify_machine(&self, evidence: &Evidence, now: u64) -> Result<Attested, Unattested> {
        let attested = quote::verify(evidence, self.root.clone(), now)?;
        let mut allowed = self.allowed_tcb.iter().map(|tcb| tcb.0.to_string());
        if attested.tcb_status != "UpToDate" && !allowed.any(|it| it == attested.tcb_status) {
            return Err(Unattested::Tcb(attested.tcb_status));
        }
        for Measurement(name, _) in &self.measurements {
            let found =
                attested.measurements.get(name).map(|value| Measurement(name, value.clone()));
            if !found.is_some_and(|found| self.measurements.contains(&found)) {
                return Err(Unattested::Measurement(name));
            }
        }
        Ok(attested)
    }

    /// Asks the service at `endpoint` for a fresh quote, and checks it.
    pub(crate) async fn challenge(
        &self,
        shared: &Shared,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<Attested, Error> {
        let nonce = random()?;
        let identity: Identity =
            endpoint.json(endpoint.get(&format!("quote?nonce={nonce}"))).await?;
        let evidence = identity.evidence.ok_or(Unattested::NoTee);
        evidence
            .and_then(|evidence| self.verify(&evidence, signer, nonce, shared.clock.now()))
            .map_err(|reason| Error::NotAttested { provider, reason: reason.to_string() })
    }
}

impl FromStr for Measurement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').unwrap_or_default();
        let Some((name, size)) =
            REGISTERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()))
        else {
            let names = REGISTERS.map(|(name, _)| name).join(", ");
            return Err(format!("a measurement is REGISTER=HEX, and the registers are {names}"));
        };
        let value = value.trim().parse::<Bytes>().ok().filter(|value| value.len() == *size);
        value
            .map(|value| Self(name, value))
            .ok_or_else(|| format!("`{name}` is {} hex digits", size * 2))
    }
}

impl FromStr for Tcb {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        quote::status(text.trim()).map(Self)
    }
}

/// A policy that every provider must meet, and when each signer last met it.
pub(crate) struct Requirement {
    pub(crate) policy: Policy,
    pub(crate) met: Mutex<BTreeMap<(Address, Address), u64>>,
}

#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl Vetting for Requirement {
    async fn vet(
        &self,
        shared: &Shared,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<(), Error> {
        let (now, key) = (shared.clock.now(), (provider, signer));
        if self.met.lock().await.get(&key).is_none_or(|at| now.abs_diff(*at) >= FRESH_FOR) {
            self.policy.challenge(shared, provider, signer, endpoint).await?;
            self.met.lock().await.insert(key, now);
        }
        Ok(())
    }
}
