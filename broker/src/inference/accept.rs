//! Checking a receipt, and raising the total that pays for it.

use infertab_bindings::platform::boxed;
use infertab_protocol::{Address, Amount, Answer, ChatId, Receipt, SignedReceipt};

use super::{Inference, Reason, SendOptions, delivery::Due};
use crate::{
    Error, Invalid,
    tab::Tab,
    ticket::State,
    verify::{self, Evidence},
};

impl Inference {
    /// Checks a receipt and, if it holds, stores the total that pays for it.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn accept<'a>(
        &self,
        provider: Address,
        id: ChatId,
        receipt: Option<SignedReceipt>,
        evidence: Evidence<'a>,
        send_options: &SendOptions,
    ) -> Result<(Receipt, Due), Error>
    where
        'a: 'async_recursion,
    {
        // The dearest step, so it comes before the tab is locked.
        let signer = receipt.as_ref().and_then(|signed| signed.signer(self.0.chain.domain()));
        let (mut entry, now) = (self.0.tab(provider).await?, self.0.clock.now());
        let tab = entry.tab();
        let ticket = tab.tickets.get(&id).ok_or(Invalid::UnknownRequest)?.clone();
        let recounted = evidence.answer().and_then(|answer| self.recount(tab, id, answer));
        let checked = receipt.as_ref().ok_or(Invalid::NoReceipt).and_then(|signed| {
            verify::check(&ticket, tab.signer, (&signed.message, signer), &evidence, recounted)
                .map(|()| signed)
        });
        let signed = match checked {
            Ok(signed) => signed,
            Err(reason) => {
                let named = receipt.map(|signed| signed.message.model);
                let relisted = reason == Invalid::Model
                    && self.may_list(provider, &ticket.service, named).await;
                // Unseen output can be honest: it was on its way, or a default limit had risen.
                let unseen = matches!(evidence, Evidence::Lost)
                    && match reason {
                        Invalid::OutputTokens { billed, .. } => billed <= ticket.limit,
                        _ => !reason.is_cheating() && reason != Invalid::Failed,
                    };
                if ticket.is_unresolved() && (relisted || unseen) {
                    tab.unexplained += ticket.cost;
                }
                // What went wrong on the way may go right when the receipt is fetched again.
                let astray = matches!(reason, Invalid::NoReceipt | Invalid::Signer(_))
                    && !matches!(evidence, Evidence::Lost);
                tab.close(id, if astray { State::Lost } else { State::Unpaid });
                entry.commit().await?;
                return Err(if relisted { Error::Relisted } else { reason.into() });
            }
        };

        let (fee, output) = (signed.message.fee, signed.message.usage.output_tokens);
        // The service's default limit has risen since the request was priced.
        if ticket.state != State::Paid
            && ticket.most_output.is_some_and(|most| output > most)
            && let Err(error) = self.room_for(fee, send_options).await
        {
            tab.unexplained += ticket.cost * ticket.is_unresolved().into();
            tab.close(id, State::Unpaid);
            entry.commit().await?;
            return Err(error);
        }
        let due = tab.due(id, fee);
        let is_loss = evidence.answer().is_none() && ticket.seen.is_none();
        if is_loss && !ticket.pays_if_lost && !tab.pays_for_lost(self.0.budget, now) {
            let (needed, budget) = (tab.written_off + due, self.0.budget.lost_responses);
            return Err(Error::OverBudget { provider, needed, budget });
        }
        if let (Evidence::Lost, Some(log)) = (&evidence, &send_options.log) {
            log.reopen(id, due).await?;
        }
        let device = self.device(tab, provider, due).await?;
        let (total, signer) = (tab.total_with(id, due, now), signer.unwrap_or_default());
        let reason = Reason::Receipt { id, receipt: signed, signer, due };
        let voucher =
            device.signing(self, tab, &ticket.service, &signed.message.model, total, reason);
        send_options.tell(voucher, &mut *entry).await?;
        let tab = entry.tab();
        if is_loss {
            tab.note_lost(due, now);
        } else if evidence.answer().is_some() {
            tab.written_off = Amount::ZERO;
        }
        tab.accept(id, fee, now);
        let due = Due { device, total: tab.total };
        entry.commit().await?;
        Ok((signed.message.clone(), due))
    }

    /// Whether the service may have changed its model to `named`. A chain that is out of reach
    /// proves nothing against that.
    async fn may_list(&self, provider: Address, service: &str, named: Option<String>) -> bool {
        let listed = self.0.chain.service(provider, service).await;
        listed.ok().is_none_or(|listed| Some(listed.offer.model) == named)
    }

    /// Makes room in the budgets for one request to cost `cost` in all.
    pub(super) async fn room_for(
        &self,
        cost: Amount,
        send_options: &SendOptions,
    ) -> Result<(), Error> {
        let limit = self.0.budget.per_request;
        match &send_options.log {
            _ if cost > limit => Err(Error::RequestTooDear { cost, limit }),
            Some(log) => log.grow(cost).await,
            None => Ok(()),
        }
    }

    /// The most that the token audit allows for `answer`. An adapter has its service's tokenizer.
    fn recount(&self, tab: &Tab, id: ChatId, answer: &Answer) -> Option<u64> {
        let ticket = tab.tickets.get(&id)?;
        let model = &tab.services.get(&ticket.service)?.offer.model;
        self.0.recount.as_ref()?.answer(model, answer, ticket.hidden)
    }

    /// The most output tokens that `answer` bears out.
    pub(super) fn most_tokens(&self, tab: &Tab, id: ChatId, answer: &Answer) -> u64 {
        answer.most_tokens().min(self.recount(tab, id, answer).unwrap_or(u64::MAX))
    }

    pub(crate) async fn close(
        &self,
        provider: Address,
        id: ChatId,
        state: State,
    ) -> Result<(), Error> {
        let mut entry = self.0.tab(provider).await?;
        entry.tab().close(id, state);
        Ok(entry.commit().await?)
    }
}
