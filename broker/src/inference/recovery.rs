//! Finding out what became of requests whose end was never seen, and paying what they cost. Until
//! that is done, the provider holds them against the next request.

use std::sync::{Mutex, MutexGuard, PoisonError};

use infertab_protocol::{Address, Amount, ChatId, Fault, FaultCode, Payment, Receipt, flow::Cut};

use super::{Errand, Inference, Reason, attempt::Sent, headers::LONGEST_ANSWER};
use crate::{
    Error, Invalid,
    tab::Tab,
    ticket::{State, Ticket},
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

/// The requests that this broker is running, with their providers.
#[derive(Default)]
pub(crate) struct InFlight(Mutex<Vec<(Address, ChatId)>>);

pub(super) struct Running(Inference, ChatId);

impl InFlight {
    fn ids(&self) -> MutexGuard<'_, Vec<(Address, ChatId)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn has(&self, provider: Address) -> bool {
        self.ids().iter().any(|(to, _)| *to == provider)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.0.in_flight.ids().retain(|(_, id)| *id != self.1);
    }
}

impl Inference {
    pub(super) fn mark_running(&self, provider: Address, id: ChatId) -> Running {
        self.0.in_flight.ids().push((provider, id));
        Running(self.clone(), id)
    }

    pub(super) fn in_doubt(&self, tab: &Tab, inquiry: Inquiry) -> Vec<ChatId> {
        let (now, running) = (self.0.clock.now(), self.0.in_flight.ids());
        let wanted = |ticket: &Ticket| match inquiry {
            Inquiry::Due => ticket.is_due(now),
            Inquiry::Lost => ticket.is_due(now) || ticket.is_lost(),
            Inquiry::All => true,
        };
        let open = tab.tickets.iter().filter(|(id, ticket)| {
            ticket.is_unresolved() && wanted(ticket) && !running.iter().any(|(_, it)| it == *id)
        });
        let most = if matches!(inquiry, Inquiry::Due) { USUALLY_ASKED } else { MOST_ASKED };
        open.take(most).map(|(id, _)| *id).collect()
    }

    pub(super) async fn recover(
        &self,
        provider: Address,
        inquiry: Inquiry,
        errand: &Errand,
    ) -> Result<Recovered, Error> {
        let ids = self.in_doubt(self.0.tab(provider).await?.tab(), inquiry);
        self.recover_each(provider, ids, errand).await
    }

    /// Asks about those of `ids` that have broken off, or whose turn it is.
    #[cfg(feature = "routing")]
    pub(crate) async fn recover_among(
        &self,
        provider: Address,
        ids: &[ChatId],
        errand: &Errand,
    ) -> Result<(), Error> {
        let mut doubtful = self.in_doubt(self.0.tab(provider).await?.tab(), Inquiry::Lost);
        doubtful.retain(|id| ids.contains(id));
        self.recover_each(provider, doubtful, errand).await.map(drop)
    }

    async fn recover_each(
        &self,
        provider: Address,
        ids: Vec<ChatId>,
        errand: &Errand,
    ) -> Result<Recovered, Error> {
        let mut all = Recovered::Nothing;
        for id in ids {
            let (recovered, _) = self.recover_one(provider, id, errand, false).await?;
            all = all.max(recovered);
            if recovered == Recovered::Unanswered {
                break;
            }
        }
        Ok(all)
    }

    /// It also returns the receipt that it paid. What cannot be found out or paid now is left for later.
    pub(super) async fn recover_one(
        &self,
        provider: Address,
        id: ChatId,
        errand: &Errand,
        just_lost: bool,
    ) -> Result<(Recovered, Option<Receipt>), Error> {
        let Some((sent, ticket)) = self.whereabouts(provider, id, errand).await? else {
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
            match self.accept(provider, id, Some(receipt), Evidence::Lost, errand).await {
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
        if let Some(witness) = errand.witness.as_ref().filter(|_| free) {
            witness.release(id).await?;
        }
        Ok((recovered, None))
    }

    async fn whereabouts(
        &self,
        provider: Address,
        id: ChatId,
        errand: &Errand,
    ) -> Result<Option<(Sent, Ticket)>, Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        Ok(tab.tickets.get(&id).and_then(|ticket| {
            let known = tab.services.get(&ticket.service)?;
            let endpoint = self.0.endpoint(&known.offer.url).ok()?;
            let (inference, errand) = (self.clone(), errand.clone());
            Some((Sent { inference, provider, id, endpoint, errand }, ticket.clone()))
        }))
    }

    /// Takes up a total that this device has signed and forgotten, as after a restore from a backup.
    pub(super) async fn catch_up(
        &self,
        provider: Address,
        highest: Option<&Payment>,
        errand: &Errand,
    ) -> Result<bool, Error> {
        let domain = self.0.chain.domain();
        self.count_as_spent(provider, errand, |tab| {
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
        errand: &Errand,
    ) -> Result<bool, Error> {
        let (budget, now) = (self.0.budget, self.0.clock.now());
        let (most, mut given_up) =
            (needed.min(budget.per_request).min(errand.most_top_up), Vec::new());
        let paid = self.count_as_spent(provider, errand, |tab| {
            // Behind another protocol, a gateway may have no URL at which to ask for receipts.
            for (id, ticket) in
                tab.tickets.iter_mut().filter(|(_, it)| errand.carried && it.is_lost())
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
        if let Some(witness) = errand.witness.as_ref().filter(|_| paid) {
            for id in given_up {
                witness.release(id).await?;
            }
        }
        Ok(paid)
    }

    /// `decide` gives what to count as spent, and how much to raise the total by.
    async fn count_as_spent(
        &self,
        provider: Address,
        errand: &Errand,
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
        errand.tell(voucher, &mut *entry).await?;
        (tab.total, tab.accepted) = (total, tab.accepted + amount);
        entry.tab().clone_from(tab);
        Ok(entry.commit().await.map(|()| true)?)
    }
}
