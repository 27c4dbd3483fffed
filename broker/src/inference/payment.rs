//! Paying for requests that the caller has sent with a client of its own.

use infertab_protocol::{Address, Amount, Answer, B256, ChatId, Receipt, Request, Route};
use serde_json::Value;

use super::{Inference, Reason, headers::ADDED_BY_CLIENTS};
use crate::{Error, Invalid, verify::Evidence};

/// The result of checking an answer against its receipt.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// It is genuine, and it is paid.
    Valid(Box<Receipt>),
    /// A check failed, and nothing was paid.
    Invalid(Invalid),
}

impl Inference {
    /// Checks the answer `content` against the provider's receipt, and pays for it if it is
    /// valid. `chat_id` is the response's `id`. Calling it twice pays once.
    ///
    /// Skipping it runs up a debt, until the provider answers 402 with the amount for
    /// [`settle_fee`](Self::settle_fee). After ten minutes an unverified response counts as lost,
    /// and the next header pays for it unseen.
    pub async fn process_response(
        &self,
        provider: Address,
        service: &str,
        content: &str,
        chat_id: &str,
    ) -> Result<bool, Error> {
        Ok(matches!(
            self.verify_text(provider, service, content, chat_id).await?,
            Verdict::Valid(_)
        ))
    }

    /// Like [`process_response`](Self::process_response), with the receipt or the reason.
    pub async fn verify_text(
        &self,
        provider: Address,
        service: &str,
        content: &str,
        chat_id: &str,
    ) -> Result<Verdict, Error> {
        self.verify(provider, service, chat_id, Evidence::Text(&Answer::from_text(content))).await
    }

    /// Like [`verify_text`](Self::verify_text), on the JSON of a response or of all its chunks.
    /// Answers with reasoning or tool calls need this, since their text is only a part of them.
    pub async fn verify_response(
        &self,
        provider: Address,
        service: &str,
        parts: &[Value],
        chat_id: &str,
    ) -> Result<Verdict, Error> {
        let mut answer = Answer::default();
        for part in parts {
            answer.absorb(&part["choices"]);
        }
        self.verify(provider, service, chat_id, Evidence::Whole(&answer, None)).await
    }

    /// Says that the request of `chat_id` had this JSON body, when its header was made from its text
    /// alone. Its pictures and tools can then be billed. Call it before verifying.
    pub async fn describe_request(
        &self,
        provider: Address,
        chat_id: &str,
        route: Route,
        body: &[u8],
    ) -> Result<(), Error> {
        let mut entry = self.0.tab(provider).await?;
        let ticket = chat_id.parse().ok().and_then(|id| entry.tab().tickets.get_mut(&id));
        let Some(ticket) = ticket.filter(|ticket| ticket.body.is_none()) else { return Ok(()) };
        let request = Request::parse(route, body, 1)?;
        ticket.most_input = ticket.most_input.max(request.bounds.input + ADDED_BY_CLIENTS);
        Ok(entry.commit().await?)
    }

    /// Pays `fee` without a receipt, as when a 402 states a debt. Responses that it covers can
    /// still be verified afterwards, and are not paid again.
    pub async fn settle_fee(
        &self,
        provider: Address,
        service: &str,
        fee: Amount,
    ) -> Result<(), Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        // A debt can be paid whatever has happened to the offer since.
        let offer = match tab.services.get(service) {
            Some(known) => known.offer.clone(),
            None => self.offer(tab, provider, service).await?,
        };
        let endpoint = self.0.endpoint(&offer.url)?;
        let device =
            self.device(tab, provider, tab.total - tab.accepted + tab.settlement(fee)).await?;
        let total = tab.total + tab.settlement(fee);
        let reason = Reason::Settlement(total - tab.accepted);
        let voucher = device.signing(self, tab, service, &offer.model, total, reason);
        self.0.send_options().tell(voucher, &mut *entry).await?;
        let tab = entry.tab();
        tab.settle(fee);
        let payment = self.sign(&device, tab.total, B256::ZERO);
        entry.save().await?;
        endpoint.deliver(&payment).await.map_err(|error| Error::Undelivered(error.into()))?;
        entry.tab().undelivered = Amount::ZERO;
        Ok(entry.commit().await?)
    }

    async fn verify(
        &self,
        provider: Address,
        service: &str,
        chat_id: &str,
        evidence: Evidence<'_>,
    ) -> Result<Verdict, Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        let ours =
            |id: &ChatId| tab.tickets.get(id).is_some_and(|ticket| ticket.service == service);
        let Some((id, known)) = chat_id.parse().ok().filter(ours).zip(tab.services.get(service))
        else {
            return Ok(Verdict::Invalid(Invalid::UnknownRequest));
        };
        let endpoint = self.0.endpoint(&known.offer.url)?;
        drop(entry);

        let receipt = endpoint.receipt(id).await?;
        match self.accept(provider, id, receipt, evidence, &self.0.send_options()).await {
            Ok((receipt, due)) => {
                endpoint
                    .deliver(&self.payment(&due))
                    .await
                    .map_err(|error| Error::Undelivered(error.into()))?;
                Ok(Verdict::Valid(receipt.into()))
            }
            Err(Error::Invalid(reason)) => Ok(Verdict::Invalid(reason)),
            Err(error) => Err(error),
        }
    }
}
