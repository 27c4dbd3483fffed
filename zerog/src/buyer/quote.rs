//! Checking a provider's hardware quote, which 0G's SDK leaves to its user.

use alloy::primitives::Bytes;
use infertab_broker::attestation::{Attested, Unattested};
use infertab_protocol::{
    Address,
    attestation::{Collateral, Evidence},
};
use infertab_provider::Pccs;
use serde::Deserialize;

use super::{Buyer, web::now};
use crate::{Error, report_data};

const FRESH_FOR: u64 = 3600;

impl Buyer {
    /// Verifies the quote of a provider's inference service, and that it holds its signer. 0G's
    /// quotes take no nonce, so it may be an old one.
    pub async fn attest(&self, provider: Address) -> Result<Attested, Error> {
        let service = self.0.chain.service(provider).await?;
        self.verify_quote(provider, &service.url, service.signer).await
    }

    pub(super) async fn vet(
        &self,
        provider: Address,
        url: &str,
        signer: Address,
        claims_tee: bool,
    ) -> Result<(), Error> {
        let wanted =
            self.0.options.require_attestation || (claims_tee && self.0.options.quotes.is_some());
        if wanted
            && self.0.attested.lock().await.get(&signer).is_none_or(|at| now() > at + FRESH_FOR)
        {
            self.verify_quote(provider, url, signer).await?;
            self.0.attested.lock().await.insert(signer, now());
        }
        Ok(())
    }

    async fn verify_quote(
        &self,
        provider: Address,
        url: &str,
        signer: Address,
    ) -> Result<Attested, Error> {
        let refuse = |reason: &dyn ToString| {
            Error::from(infertab_broker::Error::NotAttested {
                provider,
                reason: reason.to_string(),
            })
        };
        let report = self.json(self.get(url, "v1/quote")?).await?;
        let quote = report["quote"]
            .as_str()
            .or(report["intel_quote"].as_str())
            .and_then(|hex| hex.parse::<Bytes>().ok());
        let quote = quote.ok_or_else(|| refuse(&Unattested::NoTee))?;
        let collateral =
            match (Collateral::deserialize(&report["collateral"]), &self.0.options.pccs) {
                (Ok(given), _) => given,
                (Err(_), Some(pccs)) => {
                    Pccs::new(pccs)?.collateral(&quote).await.map_err(|cause| refuse(&cause))?
                }
                (Err(_), None) => {
                    return Err(refuse(&"it gives no collateral, and no PCCS is set"));
                }
            };
        let evidence = Evidence { quote, collateral, event_log: String::new() };
        let policy = self.0.options.quotes.clone().unwrap_or_default();
        let attested = policy.verify_machine(&evidence, now()).map_err(|reason| refuse(&reason))?;
        // The signer is read from the quote itself, and not from the JSON beside it.
        let named = report_data::signer(&attested.report_data);
        if named == Some(signer) { Ok(attested) } else { Err(refuse(&Unattested::Signer(signer))) }
    }
}
