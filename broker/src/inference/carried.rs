//! A request on the ledger that another protocol than HTTP carries.

use infertab_protocol::{Address, Answer, Fault, Payment, Route, SignedReceipt};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{
    Body, HeaderOptions, Headers, Inference, Prompt, SendOptions,
    attempt::{Attempt, Sent},
    remedies::Remedies,
};
use crate::{Error, verify::Evidence};

/// A request on the ledger that another protocol than HTTP carries. It ends in
/// [`accept`](Self::accept), [`refuse`](Self::refuse) or [`fail`](Self::fail). Dropping it is like
/// the last.
#[must_use]
pub struct Carried {
    attempt: Attempt,
    headers: Headers,
}

impl Carried {
    pub(crate) async fn sign(
        inference: &Inference,
        provider: Address,
        service: &str,
        route: Route,
        body: &[u8],
        send_options: SendOptions,
    ) -> Result<Self, Error> {
        let body = Body::parse(route, body)?;
        let (prompt, send_options) =
            (Prompt::Body(&body), SendOptions { carried: true, ..send_options });
        let issued = inference
            .issue(provider, service, prompt, HeaderOptions::default(), &send_options)
            .await?;
        let (inference, id) = (inference.clone(), issued.headers.chat_id());
        let sent = Sent { inference, provider, id, endpoint: issued.endpoint, send_options };
        Ok(Self { attempt: Attempt::new(sent, oneshot::channel().0), headers: issued.headers })
    }

    /// The billing header's value.
    pub fn header(&self) -> &str {
        self.headers.iter().next().map_or("", |(_, value)| value)
    }

    /// Takes note of the `choices` of a chunk that has arrived, and returns the answer so far.
    pub fn receive(&mut self, choices: &Value) -> &Answer {
        self.attempt.seen.absorb(choices);
        &self.attempt.seen
    }

    /// Checks the whole answer against its receipt, and returns the payment to hand over.
    pub async fn accept(
        mut self,
        answer: &Answer,
        receipt: Option<SignedReceipt>,
    ) -> Result<Payment, Error> {
        let (_, due, _) = self.attempt.accept(receipt, Evidence::Whole(answer, None)).await?;
        Ok(self.attempt.sent.inference.payment(&due))
    }

    /// Ends a request that the gateway has refused. True when the broker has done something about
    /// that, so that a new request may pass.
    pub async fn refuse(mut self, fault: &Fault) -> Result<bool, Error> {
        self.attempt.close().await?;
        let Sent { inference, provider, send_options, .. } = &self.attempt.sent;
        Remedies::new(inference, *provider, send_options).apply(fault).await
    }

    /// Ends a request that broke off. It is paid for if the provider shows a receipt.
    pub async fn fail(mut self) -> Result<(), Error> {
        self.attempt.lose().await
    }
}
