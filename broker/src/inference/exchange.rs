//! A request that the broker sends itself: sign, send, verify, pay.

use std::time::Duration;

use infertab_bindings::platform::sleep;
use infertab_protocol::{
    Address, Amount, Answer, ChatId, FaultCode, RECEIPT_HEADER, Receipt, Route, SignedReceipt,
    keccak256,
};
use reqwest::{Response, header::CONTENT_TYPE};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{
    Errand, Events, HeaderOptions, Inference, Settlement,
    headers::{Issued, Prompt},
};
use crate::{Error, endpoint::Endpoint, ticket::State, verify::Evidence};

const ATTEMPTS: u32 = 4;

/// A provider's answer.
pub enum Reply {
    /// A whole response, verified and paid.
    Whole {
        /// Its JSON.
        body: Vec<u8>,
        /// Its receipt.
        receipt: Box<Receipt>,
    },
    /// A stream, which is verified and paid at its end.
    Stream(Box<Events>, Settlement),
}

/// One signed request. If it is dropped unfinished, a background task closes its ticket, so that
/// its advance is free for the next.
pub(super) struct Attempt {
    inference: Inference,
    provider: Address,
    id: ChatId,
    pub(super) endpoint: Endpoint,
    pub(super) errand: Errand,
    /// What has arrived of a stream.
    pub(super) seen: Option<Answer>,
    /// Taken when the attempt ends.
    report: Option<oneshot::Sender<Receipt>>,
}

impl Inference {
    /// Sends the JSON `body` to a service, then verifies the answer and pays for it.
    ///
    /// It tries again after failures that cost nothing, with a new header each time.
    pub async fn send(
        &self,
        provider: Address,
        service: &str,
        route: Route,
        body: &[u8],
    ) -> Result<Reply, Error> {
        self.run(provider, service, route, body, self.0.errand()).await
    }

    pub(crate) async fn run(
        &self,
        provider: Address,
        service: &str,
        route: Route,
        body: &[u8],
        errand: Errand,
    ) -> Result<Reply, Error> {
        let mut options = HeaderOptions::default();
        let (mut topped_up, mut number) = (false, 0);
        loop {
            number += 1;
            let Issued { headers, endpoint, ceiling } =
                self.issue(provider, service, Prompt::Body(route, body), options, &errand).await?;
            let (report, settlement) = oneshot::channel();
            let (inference, id) = (self.clone(), headers.chat_id());
            let mut attempt = Attempt {
                inference,
                provider,
                id,
                endpoint: endpoint.clone(),
                errand: errand.clone(),
                seen: None,
                report: Some(report),
            };

            let request = endpoint
                .post(route.path())
                .header(CONTENT_TYPE, "application/json")
                .body(body.to_vec());
            let request =
                headers.iter().fold(request, |request, (name, value)| request.header(name, value));
            let (error, unsent) = match request.send().await {
                Err(error) => (endpoint.failure(&error), never_left(&error)),
                Ok(response) => match endpoint.accepted(response).await {
                    Ok(response) => return attempt.receive(response, Settlement(settlement)).await,
                    Err(refusal) => (refusal, false),
                },
            };
            let fault = if let Error::Refused(fault) = &error { Some(fault) } else { None };
            // An error that the gateway did not write says nothing about what became of the request.
            let free = unsent || fault.is_some_and(|fault| fault.code != FaultCode::Other);
            attempt.close(if free { State::Unpaid } else { State::Lost }).await?;
            if !free || number == ATTEMPTS {
                return Err(error);
            }

            match fault.map(|fault| (fault.code, fault.status)) {
                // Another device or a lost response has used the credit. The remedy is our own
                // figure for this request, never the provider's.
                Some((FaultCode::PaymentRequired, _)) if !options.prepay => {
                    options.prepay = true;
                    self.refresh(provider).await?;
                    self.write_off_lost(provider, &endpoint, &errand).await?;
                }
                Some((FaultCode::InsufficientBalance, _)) if number == 1 => {
                    self.refresh(provider).await?
                }
                // The chain shows enough, so other devices have fees that are not claimed yet.
                Some((FaultCode::InsufficientBalance, _)) if !topped_up => {
                    topped_up = true;
                    let mut entry = self.0.tab(provider).await?;
                    // Requests refused together share one step.
                    if entry.tab().ceiling <= ceiling {
                        self.top_up(
                            entry.tab(),
                            provider,
                            Amount::from_units(1),
                            errand.most_top_up,
                        )
                        .await
                        .map_err(|_| error)?;
                        entry.save().await?;
                    }
                }
                Some((
                    FaultCode::GrantEnded
                    | FaultCode::PriceChanged
                    | FaultCode::SignerNotAcknowledged
                    | FaultCode::NotFound,
                    _,
                )) if number == 1 => self.refresh(provider).await?,
                None | Some((_, 429 | 500..)) if errand.has_fallback => return Err(error),
                // The provider may have moved.
                None if number == 1 => self.refresh(provider).await?,
                None | Some((_, 429 | 500..)) => sleep(Duration::from_millis(250) * number).await,
                Some(_) => return Err(error),
            }
        }
    }
}

#[cfg(not(target_arch = "wasm32"))]
fn never_left(error: &reqwest::Error) -> bool {
    error.is_connect() || error.is_builder()
}

/// `fetch` does not say how far a failed request got.
#[cfg(target_arch = "wasm32")]
fn never_left(error: &reqwest::Error) -> bool {
    error.is_builder()
}

impl Attempt {
    async fn receive(mut self, response: Response, settlement: Settlement) -> Result<Reply, Error> {
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        if header(CONTENT_TYPE.as_str()).is_some_and(|kind| kind.starts_with("text/event-stream")) {
            self.seen = Some(Answer::default());
            return Ok(Reply::Stream(Events::new(self, response).into(), settlement));
        }
        let receipt = header(RECEIPT_HEADER).and_then(|text| SignedReceipt::decode(text).ok());
        let body = match self.endpoint.read(response, self.errand.most_bytes).await {
            Ok(body) => body,
            Err(error) => return self.close(State::Lost).await.and(Err(error)),
        };
        let mut answer = Answer::default();
        answer.absorb(&serde_json::from_slice::<Value>(&body).unwrap_or_default()["choices"]);
        let receipt = self.pay(receipt, Evidence::Whole(&answer, Some(keccak256(&body)))).await?;
        Ok(Reply::Whole { body, receipt: receipt.into() })
    }

    /// A proxy may strip the receipt from a response, so a missing one is fetched.
    pub(super) async fn pay(
        &mut self,
        receipt: Option<SignedReceipt>,
        evidence: Evidence<'_>,
    ) -> Result<Receipt, Error> {
        let receipt = match receipt {
            None => match self.endpoint.receipt(self.id).await {
                Ok(fetched) => fetched,
                Err(error) => return self.close(State::Lost).await.and(Err(error)),
            },
            in_band => in_band,
        };
        let accepted =
            self.inference.accept(self.provider, self.id, receipt, evidence, &self.errand).await;
        let report = self.report.take();
        let (receipt, payment) = accepted?;
        // The answer is good whether or not this arrives: every later voucher includes it.
        self.endpoint.deliver(&payment).await.ok();
        if let Some(report) = report {
            report.send(receipt.clone()).ok();
        }
        Ok(receipt)
    }

    pub(super) async fn close(&mut self, mut state: State) -> Result<(), Error> {
        if self.errand.has_fallback {
            state = State::Unpaid;
        }
        if let Some(witness) = self.errand.witness.as_ref().filter(|_| state == State::Lost) {
            witness.lost();
        }
        let closed = self.inference.close(self.provider, self.id, state).await;
        self.report = None;
        closed
    }

    async fn abandon(mut self) {
        self.errand.has_fallback &=
            self.errand.witness.as_ref().is_some_and(|witness| witness.is_replaced());
        if let Some(seen) = self.seen.take().filter(|_| !self.errand.has_fallback) {
            self.pay(None, Evidence::Dropped(&seen)).await.ok();
        }
        if self.report.is_some() {
            self.close(State::Lost).await.ok();
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let Some(report) = self.report.take() else { return };
        let (inference, endpoint) = (self.inference.clone(), self.endpoint.clone());
        let (provider, id, seen) = (self.provider, self.id, self.seen.take());
        let (errand, report) = (self.errand.clone(), Some(report));
        let cleanup = async move {
            Self { inference, provider, id, endpoint, errand, seen, report }.abandon().await
        };
        #[cfg(not(target_arch = "wasm32"))]
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(cleanup);
        }
        #[cfg(target_arch = "wasm32")]
        wasm_bindgen_futures::spawn_local(cleanup);
    }
}
