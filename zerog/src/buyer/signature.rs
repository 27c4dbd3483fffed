//! Fetching the signature of an answer, and finding what it covers.

use std::time::Duration;

use infertab_broker::{Error as BrokerError, journal::Coverage};
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::Buyer;
use crate::{Error, Proof, Service, proof::Exchange};

const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// What a provider has to show for an answer.
pub(super) enum Finding {
    Signed(Proof, Coverage),
    /// Nothing usable, for this reason. That proves nothing against it.
    Missing(String),
}

fn escaped(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

impl Buyer {
    /// A provider signs after it has sent the answer, so the first try can be too early.
    async fn fetch_proof(&self, base: &str, id: &str, model: &str) -> Result<Proof, String> {
        let path = format!("v1/proxy/signature/{}?model={}", escaped(id), escaped(model));
        let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let reply = async { self.json(self.get(base, &path)?).await };
            let cause = match reply.await.map(Proof::deserialize) {
                Ok(Ok(proof)) if !proof.signature.is_empty() => return Ok(proof),
                Ok(_) => "its reply holds none".into(),
                Err(Error::Broker(BrokerError::Refused(fault))) => fault.message,
                Err(Error::Broker(BrokerError::Transport { cause, .. })) => cause,
                Err(error) => error.to_string(),
            };
            let left = self.0.options.signature_wait.saturating_sub(began.elapsed());
            if left.is_zero() {
                return Err(cause);
            }
            sleep(pause.min(left)).await;
            pause *= 3;
        }
    }

    /// Fails only on a false signature. `is_exact` says that no bytes can have been lost or added.
    pub(super) async fn examine(
        &self,
        (service, model): (&Service, &str),
        id: Option<&str>,
        exchange: &Exchange,
        is_exact: bool,
    ) -> Result<Finding, Error> {
        let fetched = match id {
            _ if !service.signs() => Err("it never signs".into()),
            Some(id) => self.fetch_proof(service.base(), id, model).await,
            None => Err("the answer has no id to ask by".into()),
        };
        let proof = match fetched {
            Ok(proof) => proof,
            Err(cause) => return Ok(Finding::Missing(cause)),
        };
        let signer = service.answer_signer();
        if proof.signer() != Some(signer) {
            // A provider that restarts on a new image has a new key.
            return match self.0.chain.service(service.provider).await {
                Ok(now) if now.answer_signer() == signer => {
                    Err(Error::Invalid(format!("the answer is not signed by {signer}")))
                }
                _ => Ok(Finding::Missing(format!("its signer may no longer be {signer}"))),
            };
        }
        match proof.coverage(exchange) {
            // 0G's provider strips comments and fields from what a model's own machine has signed.
            Coverage::Nothing if is_exact && !service.is_apart() => Err(Error::Invalid(
                "its signature is over other text than the hash of this answer".into(),
            )),
            Coverage::Nothing => Ok(Finding::Missing("it signed other bytes than arrived".into())),
            coverage => Ok(Finding::Signed(proof, coverage)),
        }
    }
}
