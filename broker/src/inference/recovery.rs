//! Finding out what became of requests whose end was never seen, and paying what they cost. Until
//! that is done, the provider holds them against the next request.

use infertab_bindings::platform::boxed;
use infertab_protocol::{Address, Amount, ChatId, Fault, FaultCode, Payment, Receipt, flow::Cut};

use super::{Inference, Reason, SendOptions, attempt::Sent};
use crate::{
    Error, Invalid,
    tab::Tab,
    ticket::{LONGEST_ANSWER, State, Ticket},
    verify::Evidence,
};

/// How long after one inquiry the next is due, in seconds.
pub(super) const ASK_EVERY: u64 = 30;
/// How long past its deadline a request can still be waiting for admission.
const LONGEST_WAIT: u64 = 600;
/// A gateway keeps a receipt for at least a day.
const SURELY_KEPT: u64 = 20 * 3600;
/// How many are asked about before a request, and how many when a refusal hangs on it.
const USUALLY_ASKED: usize = 32;
const MOST_ASKED: usize = 256;

/// Which requests to ask about. Those that this broker is running are never among them.
#[derive(Clone, Copy)]
pub(super) enum Inquiry {
    /// Those whose turn it is.
    Due,
    /// Also all that are known to have broken off.
    Lost,
    /// Also those that another process, or the caller's own client, may still see to.
    All,
}

/// What an inquiry came to. Of several, the greatest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Recovered {
    Nothing,
    /// The gateway did not say.
    Unanswered,
    Paid,
}

impl Inference {
    pub(super) fn in_doubt(&self, tab: &Tab, inquiry: Inquiry) -> Vec<ChatId> {
        let (now, running) = (self.0.clock.now(), &self.0.in_flight);
        let wanted = |ticket: &Ticket| match inquiry {
            Inquiry::Due => ticket.is_due(now),
            Inquiry::Lost => ticket.is_due(now) || ticket.is_lost(),
            Inquiry::All => true,
        };
        let open = tab.tickets.iter().filter(|(id, ticket)| {
            ticket.is_unresolved() && wanted(ticket) && !running.includes(**id)
        });
        let most = if matches!(inquiry, Inquiry::Due) { USUALLY_ASKED } else { MOST_ASKED };
        open.take(most).map(|(id, _)| *id).collect()
    }

    pub(super) async fn recover(
        &self,
        provider: Address,
        inquiry: Inquiry,
        send_options: &SendOptions,
    ) -> Result<Recovered, Error> {
        let ids = self.in_doubt(self.0.tab(provider).await?.tab(), inquiry);
        self.recover_each(provider, ids, send_options).await
    }

    /// Asks about those of `ids` that have broken off, or whose turn it is.
    #[cfg(feature = "routing")]
    pub(crate) async fn recover_among(
        &self,
        provider: Address,
        ids: &[ChatId],
        send_options: &SendOptions,
    ) -> Result<(), Error> {
        let mut doubtful = self.in_doubt(self.0.tab(provider).await?.tab(), Inquiry::Lost);
        doubtful.retain(|id| ids.contains(id));
        self.recover_each(provider, doubtful, send_options).await.map(drop)
    }

    async fn recover_each(
        &self,
        provider: Address,
        ids: Vec<ChatId>,
        send_options: &SendOptions,
    ) -> Result<Recovered, Error> {
        let mut all = Recovered::Nothing;
        for id in ids {
            let (recovered, _) = self.recover_one(provider, id, send_options, false).await?;
            all = all.max(recovered);
            if recovered == Recovered::Unanswered {
                break;
            }
        }
        Ok(all)
    }

    /// It also returns the receipt that it paid. What cannot be found out or paid now is left for later.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn recover_one(
        &self,
        provider: Address,
        id: ChatId,
        send_options: &SendOptions,
        just_lost: bool,
    ) -> Result<(Recovered, Option<Receipt>), Error> {
        let Some((sent, ticket)) = self.whereabouts(provider, id, send_options).await? else {
            return Ok((Recovered::Nothing, None));
        };
        let is_pending = |found: &Result<_, Error>| {
            matches!(found, Err(Error::Refused(Fault { code: FaultCode::ReceiptPending, .. })))
        };
        let mut found = sent.endpoint.receipt_now(id).await;
        if is_pending(&found) && ticket.state == State::Lost && (just_lost || ticket.flows) {
            // A connection that froze is still open at the gateway.
            if ticket.flows {
                sent.end(Cut::Gone).await.ok();
            }
            found = sent.endpoint.receipt(id).await;
        }
        let (running, unknown) = (is_pending(&found), matches!(found, Ok(None)));
        let recovered =
            if found.is_err() && !running { Recovered::Unanswered } else { Recovered::Nothing };
        let mut free = unknown && ticket.state == State::Lost;
        if let Ok(Some(receipt)) = found {
            match self.accept(provider, id, Some(receipt), Evidence::Lost, send_options).await {
                Ok((receipt, due)) => {
                    sent.endpoint.deliver(&self.payment(&due)).await.ok();
                    return Ok((Recovered::Paid, Some(receipt)));
                }
                Err(error @ Error::Store(_)) => return Err(error),
                Err(error) => free = matches!(error, Error::Invalid(_) | Error::Relisted),
            }
        }

        let (mut entry, now) = (self.0.tab(provider).await?, self.0.clock.now());
        let tab = entry.tab();
        if let Some(ticket) = tab.tickets.get_mut(&id).filter(|ticket| ticket.is_unresolved()) {
            ticket.denied |= unknown && now <= ticket.deadline + SURELY_KEPT;
            ticket.ask_at = ticket.ask_at.max(now + ASK_EVERY);
            if running && ticket.body.is_some() {
                ticket.lapses_at = ticket.lapses_at.max(now + LONGEST_ANSWER);
            }
            if unknown && now > ticket.deadline + LONGEST_WAIT {
                (ticket.state, free) = (State::Unpaid, true);
                if !ticket.denied {
                    tab.unexplained += ticket.cost;
                }
            }
        }
        entry.commit().await?;
        if let Some(log) = send_options.log.as_ref().filter(|_| free) {
            log.release(id).await?;
        }
        Ok((recovered, None))
    }

    async fn whereabouts(
        &self,
        provider: Address,
        id: ChatId,
        send_options: &SendOptions,
    ) -> Result<Option<(Sent, Ticket)>, Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        Ok(tab.tickets.get(&id).and_then(|ticket| {
            let known = tab.services.get(&ticket.service)?;
            let endpoint = self.0.endpoint(&known.offer.url).ok()?;
            let (inference, send_options) = (self.clone(), send_options.clone());
            Some((Sent { inference, provider, id, endpoint, send_options }, ticket.clone()))
        }))
    }

    /// Takes up a total that this device has signed and forgotten, as after a restore from a backup.
    pub(super) async fn catch_up(
        &self,
        provider: Address,
        highest: Option<&Payment>,
        send_options: &SendOptions,
    ) -> Result<bool, Error> {
        let domain = self.0.chain.domain();
        self.count_as_spent(provider, send_options, |tab| {
            let ours = highest.filter(|payment| {
                let grant = payment.grant.message;
                tab.grant.is_some_and(|own| own.signed.message == grant)
                    && payment.total > tab.total
                    && payment.signature.signer(domain, payment.voucher().hash())
                        == Some(grant.device)
            });
            let Some(Payment { total, .. }) = ours else { return Default::default() };
            // That total has paid for whatever the tab had lost.
            for ticket in tab.tickets.values_mut() {
                ticket.settled |= ticket.is_lost();
            }
            (*total - tab.accepted, *total - tab.total)
        })
        .await
    }

    /// Pays up to `needed` for this device's requests that may have been billed and have no good
    /// receipt, as when the gateway has long forgotten it. One call pays for one request's worth.
    pub(super) async fn write_off(
        &self,
        provider: Address,
        needed: Amount,
        send_options: &SendOptions,
    ) -> Result<bool, Error> {
        let (budget, now) = (self.0.budget, self.0.clock.now());
        let (most, mut given_up) =
            (needed.min(budget.per_request).min(send_options.most_top_up), Vec::new());
        let paid = self.count_as_spent(provider, send_options, |tab| {
            // Behind another protocol, a gateway may have no URL at which to ask for receipts.
            for (id, ticket) in
                tab.tickets.iter_mut().filter(|(_, it)| send_options.carried && it.is_lost())
            {
                ticket.settled = true;
                tab.unexplained += ticket.cost;
                given_up.push(*id);
            }
            let amount = most.min(tab.unexplained) * tab.pays_for_lost(budget, now).into();
            tab.unexplained -= amount;
            tab.note_lost(amount, now);
            (amount, amount)
        });
        let paid = paid.await?;
        if let Some(log) = send_options.log.as_ref().filter(|_| paid) {
            for id in given_up {
                log.release(id).await?;
            }
        }
        Ok(paid)
    }

    /// `decide` gives what to count as spent, and how much to raise the total by.
    async fn count_as_spent(
        &self,
        provider: Address,
        send_options: &SendOptions,
        decide: impl FnOnce(&mut Tab) -> (Amount, Amount),
    ) -> Result<bool, Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = &mut entry.tab().clone();
        let (amount, raised) = decide(tab);
        if amount.is_zero() {
            return Ok(false);
        }
        let device = self.device(tab, provider, tab.total + raised - tab.accepted).await?;
        let total = (tab.total + raised).max(tab.accepted + amount);
        let (service, known) = tab.services.first_key_value().ok_or(Invalid::UnknownRequest)?;
        let reason = Reason::Settlement(amount);
        let voucher = device.signing(self, tab, service, &known.offer.model, total, reason);
        send_options.tell(voucher, &mut *entry).await?;
        (tab.total, tab.accepted) = (total, tab.accepted + amount);
        entry.tab().clone_from(tab);
        Ok(entry.commit().await.map(|()| true)?)
    }
}
