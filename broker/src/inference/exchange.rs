//! A request that the broker sends itself: sign, send, verify, pay.

use std::time::Duration;

use infertab_bindings::platform::{boxed, sleep};
use infertab_protocol::{
    Address, Answer, FaultCode, RECEIPT_HEADER, Receipt, Route, SignedReceipt, flow::FLOW_HEADER,
    keccak256,
};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{
    Body, Events, HeaderOptions, Inference, Prompt, SendOptions, Settlement,
    attempt::{Attempt, Sent, is_free},
    headers::Issued,
    remedies::Remedies,
};
use crate::{
    Error,
    verify::Evidence,
    web::{self, HttpError, Response},
};

/// How often a request is sent to a provider that is busy or out of reach.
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

/// Why one try gave no answer.
pub(super) enum Failure {
    /// It cost nothing, so it can be made again.
    Free(Error),
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

impl Inference {
    /// Sends the JSON `body` to a service, then verifies the answer and pays for it. A long answer
    /// is paid for as it flows, where the gateway takes that.
    ///
    /// It tries again after failures that cost nothing and may pass, with a new header each time.
    pub async fn send(
        &self,
        provider: Address,
        service: &str,
        route: Route,
        body: &[u8],
    ) -> Result<Reply, Error> {
        self.run(provider, service, &Body::parse(route, body)?, self.0.send_options()).await
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn run(
        &self,
        provider: Address,
        service: &str,
        body: &Body,
        send_options: SendOptions,
    ) -> Result<Reply, Error> {
        let (mut remedies, mut number) = (Remedies::new(self, provider, &send_options), 1);
        loop {
            let options = HeaderOptions { prepay: remedies.prepay, ..HeaderOptions::default() };
            let issued = self.issue(provider, service, Prompt::Body(body), options, &send_options);
            let error = match issued.await {
                Ok(issued) => {
                    (remedies.ceiling, remedies.unsigned) = (issued.ceiling, issued.unsigned);
                    match self.exchange(provider, issued, body, &send_options).await {
                        Ok(reply) => return Ok(reply),
                        Err(Failure::Final(error)) => return Err(error),
                        Err(Failure::Free(error)) => error,
                    }
                }
                // The gateway did not give its card, or was not ready for a top-up.
                Err(error @ (Error::Transport { .. } | Error::Refused(_))) => error,
                Err(error) => return Err(error),
            };
            // An engine that has failed on a request would fail on it again.
            let may_pass = match &error {
                Error::Refused(fault) if remedies.apply(fault).await? => continue,
                Error::Refused(fault) if fault.code == FaultCode::EngineError => {
                    matches!(fault.status, 429 | 503)
                }
                Error::Refused(fault) if fault.status == 402 => remedies.in_doubt,
                Error::Refused(fault) => matches!(fault.status, 429 | 500..),
                _ => true,
            };
            if !may_pass || send_options.has_fallback || number == ATTEMPTS {
                return Err(remedies.explain(error).await);
            }
            // The provider may have moved.
            if matches!(error, Error::Refused(_)) || !remedies.refresh().await? {
                sleep(Duration::from_millis(250) * number).await;
            }
            number += 1;
        }
    }

    async fn exchange(
        &self,
        provider: Address,
        Issued { headers, endpoint, flow, .. }: Issued,
        body: &Body,
        send_options: &SendOptions,
    ) -> Result<Reply, Failure> {
        let (report, settlement) = oneshot::channel();
        let (inference, id, send_options) = (self.clone(), headers.chat_id(), send_options.clone());
        let sent = Sent { inference, provider, id, endpoint: endpoint.clone(), send_options };
        let mut attempt = Attempt::new(sent, report);

        let flow = flow.map(|flow| flow.encode());
        let headers = headers.iter().chain(flow.as_deref().map(|flow| (FLOW_HEADER, flow)));
        let request = endpoint
            .post(body.request.route.path())
            .header("content-type", "application/json")
            .body(body.bytes.clone());
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        let (error, unsent) = match request.send().await {
            Err(error) => (endpoint.failure(&error), never_left(&error)),
            Ok(response) => match endpoint.accepted(response).await {
                Ok(response) => return receive(attempt, response, Settlement(settlement)).await,
                Err(refusal) => (refusal, false),
            },
        };
        if unsent || matches!(&error, Error::Refused(fault) if is_free(fault)) {
            attempt.close().await?;
            return Err(Failure::Free(error));
        }
        attempt.lose().await?;
        Err(error.into())
    }
}

#[cfg(not(target_arch = "wasm32"))]
fn never_left(error: &HttpError) -> bool {
    error.is_connect() || error.is_builder()
}

/// `fetch` does not say how far a failed request got.
#[cfg(target_arch = "wasm32")]
fn never_left(error: &HttpError) -> bool {
    error.is_builder()
}

async fn receive(
    mut attempt: Attempt,
    response: Response,
    settlement: Settlement,
) -> Result<Reply, Failure> {
    let header = |name| web::header(&response, name);
    let (body, receipt) =
        if header("content-type").is_some_and(|kind| kind.starts_with("text/event-stream")) {
            let mut events = Box::new(Events::new(attempt, response));
            match events.begin().await {
                Ok(None) => return Ok(Reply::Stream(events, settlement)),
                Ok(Some(body)) => {
                    let (unpaid, receipt) = events.into_attempt();
                    attempt = unpaid;
                    (body, receipt)
                }
                Err(Error::Refused(fault)) if is_free(&fault) => {
                    return Err(Failure::Free(Error::Refused(fault)));
                }
                Err(error) => return Err(error.into()),
            }
        } else {
            let receipt = header(RECEIPT_HEADER).and_then(|text| SignedReceipt::decode(&text).ok());
            match attempt.sent.endpoint.read(response, attempt.sent.send_options.most_bytes).await {
                Ok(body) => (body, receipt),
                Err(error) => return attempt.lose().await.and(Err(error)).map_err(Failure::Final),
            }
        };
    let mut answer = Answer::default();
    answer.absorb(&serde_json::from_slice::<Value>(&body).unwrap_or_default()["choices"]);
    let receipt = attempt.pay(receipt, Evidence::Whole(&answer, Some(keccak256(&body)))).await?;
    Ok(Reply::Whole { body, receipt: receipt.into() })
}
