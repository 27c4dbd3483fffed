use infertab_protocol::{Address, Amount, Answer, B256, ChatId, Payment, Receipt, SignedReceipt};
use serde_json::Value;

use super::{Errand, Inference, Reason, Signing};
use crate::{
    Error, Invalid,
    endpoint::Endpoint,
    ticket::State,
    verify::{self, Evidence},
};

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
    /// [`settle_fee`](Self::settle_fee).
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
        if let Some(witness) = self.0.errand().witness {
            let raised = tab.settlement(fee);
            let signing = Signing {
                domain: self.0.chain.domain(),
                grant: device.grant.message,
                service,
                model: &offer.model,
                accepted: tab.accepted,
                raised,
                reason: Reason::Settlement(tab.total - tab.accepted + raised),
            };
            witness.signing(signing).await?;
        }
        tab.settle(fee);
        let payment = self.sign(&device, tab.total, B256::ZERO);
        entry.save().await?;
        endpoint.deliver(&payment).await.map_err(|error| Error::Undelivered(error.into()))?;
        entry.tab().undelivered = Amount::ZERO;
        Ok(entry.save().await?)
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
        match self.accept(provider, id, receipt, evidence, &self.0.errand()).await {
            Ok((receipt, payment)) => {
                endpoint
                    .deliver(&payment)
                    .await
                    .map_err(|error| Error::Undelivered(error.into()))?;
                Ok(Verdict::Valid(receipt.into()))
            }
            Err(Error::Invalid(reason)) => Ok(Verdict::Invalid(reason)),
            Err(error) => Err(error),
        }
    }

    /// Checks a receipt and, if it holds, signs and stores the total that pays for it.
    pub(crate) async fn accept(
        &self,
        provider: Address,
        id: ChatId,
        receipt: Option<SignedReceipt>,
        evidence: Evidence<'_>,
        errand: &Errand,
    ) -> Result<(Receipt, Payment), Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        let ticket = tab.tickets.get(&id).ok_or(Invalid::UnknownRequest)?;
        let (domain, service) = (self.0.chain.domain(), ticket.service.clone());
        // An adapter has the tokenizer of the service's model.
        let recounted = self.0.recount.as_ref().and_then(|recount| {
            let model = &tab.services.get(&service)?.offer.model;
            recount.answer(model, evidence.answer()?, ticket.hidden)
        });
        let checked = receipt.ok_or(Invalid::NoReceipt).and_then(|signed| {
            verify::check(domain, ticket, tab.signer, &signed, &evidence, recounted)
                .map(|()| signed)
        });
        let signed = match checked {
            Ok(signed) => signed,
            Err(reason) => {
                tab.close(id, State::Unpaid);
                entry.save().await?;
                return Err(reason.into());
            }
        };
        let (fee, due) = (signed.message.fee, tab.due(id, signed.message.fee));
        let written_off =
            tab.written_off + if matches!(evidence, Evidence::Lost) { due } else { Amount::ZERO };
        if written_off > tab.written_off.max(self.0.budget.lost_responses) {
            return Err(Error::OverBudget {
                provider,
                needed: written_off,
                budget: self.0.budget.lost_responses,
            });
        }
        let device = self.device(tab, provider, due).await?;
        let now = self.0.clock.now();
        if let Some(witness) = &errand.witness {
            let signing = Signing {
                domain,
                grant: device.grant.message,
                service: &service,
                model: &signed.message.model,
                accepted: tab.accepted,
                raised: tab.total_with(id, due, now) - tab.total,
                reason: Reason::Receipt { id, receipt: &signed, due },
            };
            witness.signing(signing).await?;
        }
        tab.written_off = written_off;
        tab.accept(id, fee, now);
        let payment = self.sign(&device, tab.total, B256::ZERO);
        entry.save().await?;
        Ok((signed.message, payment))
    }

    /// Pays for responses that never arrived, as far as the budget for those goes.
    pub(super) async fn write_off_lost(
        &self,
        provider: Address,
        endpoint: &Endpoint,
        errand: &Errand,
    ) -> Result<(), Error> {
        let now = self.0.clock.now();
        let mut entry = self.0.tab(provider).await?;
        let lost: Vec<ChatId> = entry
            .tab()
            .tickets
            .iter()
            .filter(|(_, ticket)| ticket.is_lost(now))
            .map(|(id, _)| *id)
            .collect();
        drop(entry);
        for id in lost {
            let Ok(receipt) = endpoint.receipt(id).await else { break };
            match self.accept(provider, id, receipt, Evidence::Lost, errand).await {
                Ok(_) | Err(Error::Invalid(_)) => {}
                Err(Error::OverBudget { .. }) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(crate) async fn close(
        &self,
        provider: Address,
        id: ChatId,
        state: State,
    ) -> Result<(), Error> {
        let mut entry = self.0.tab(provider).await?;
        entry.tab().close(id, state);
        Ok(entry.save().await?)
    }
}
