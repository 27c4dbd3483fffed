//! Grows a running request's reservation, under the rule that admitted it.

use infertab_protocol::{ChatId, Fault, flow::Extension};

use super::{Admission, SignedRequest, checks, lag::LagWait, refusals};
use crate::accounts::{
    account::Shortfall,
    book::{Allowed, Scope},
};

enum Attempt {
    /// `None` for a request that has ended.
    Extended(Option<Allowed>),
    Refused(Fault),
    Unread,
    /// It needs a fresh look at the chain first.
    Unfunded(Fault),
}

impl Admission {
    /// Records the voucher, and reserves the output that it allows. It waits for no other request,
    /// since that one may be waiting for this.
    pub(crate) async fn extend(&self, id: ChatId, extension: Extension) -> Result<(), Fault> {
        let Extension { payment, output, cut } = extension;
        checks::voucher(&payment, self.accounts.provider, self.accounts.chain.domain())?;
        let terms = Extension::terms(id, output, cut);
        refusals::require(payment.terms == terms, "its voucher is not for this extension")?;
        self.recognise(&payment).await?;
        self.watch.wake().await;
        let mut lag = LagWait::default();
        loop {
            match self.try_extend(id, extension).await? {
                Attempt::Unread => self.renew(&payment).await?,
                Attempt::Unfunded(_) if !lag.is_over() => {
                    self.look_again(payment.grant.message.user, &mut lag).await?
                }
                Attempt::Refused(fault) | Attempt::Unfunded(fault) => return Err(fault),
                Attempt::Extended(allowed) => {
                    allowed.inspect(|allowed| self.attended.allow(id, *allowed));
                    self.lanes.signal(payment.grant.message.user);
                    return Ok(());
                }
            }
        }
    }

    async fn try_extend(&self, id: ChatId, extension: Extension) -> Result<Attempt, Fault> {
        let Extension { payment, output, cut } = extension;
        let (grant, at, cutoff) = (payment.grant.message, self.moment(), self.cutoff());
        let (is_stale, gives_credit) = (self.chain_is_stale(), self.gives_credit());
        let scope = Scope { request: Some(id), ..Scope::grant(grant.user, grant.id()) };
        let attempt = self.accounts.book.update(scope, at, move |account, request| {
            let Some(line) = account.current(grant.id(), cutoff) else { return Attempt::Unread };
            let (usable, highest) = (refusals::usable(line, account.epoch, at), line.payment);
            if let Err(fault) = refusals::room_for(account, grant.id(), at) {
                return Attempt::Refused(fault);
            }
            account.take(grant.id(), &payment, at);
            let running = request.as_mut().filter(|request| request.user == grant.user);
            let Some((flowing, reserved)) = running
                .filter(|request| request.gateway.is_some())
                .and_then(|request| Some((request.flowing.as_mut()?, &mut request.reserved)))
            else {
                return Attempt::Extended(None);
            };
            if output > flowing.allowed.output {
                if let Err(fault) = if is_stale { Err(refusals::stale_chain()) } else { usable } {
                    return Attempt::Refused(fault);
                }
                let cost = flowing.price * (output - flowing.allowed.output);
                let credit = flowing.credit * gives_credit.into();
                match account.extend(flowing.payer, *reserved, grant.id(), cost, credit, at) {
                    Ok(()) => (*reserved, flowing.payer) = (*reserved + cost, Some(grant.id())),
                    Err(Shortfall::Funds { needed, .. }) if needed <= account.unconfirmed => {
                        return Attempt::Unfunded(refusals::unconfirmed());
                    }
                    Err(short @ Shortfall::Funds { .. }) => {
                        return Attempt::Unfunded(refusals::unpaid_window(short));
                    }
                    Err(short) => {
                        let fault = refusals::unpaid_window(short);
                        return Attempt::Refused(refusals::behind(fault, &payment, highest));
                    }
                }
            }
            flowing.allowed.merge(Allowed { output, cut });
            Attempt::Extended(Some(flowing.allowed))
        });
        Ok(attempt.await?)
    }

    /// Takes in what other replicas have been told. A book that cannot be read changes nothing.
    pub(crate) async fn reread_allowance(&self, signed: &SignedRequest) {
        if let Ok(Some(flowing)) = self.accounts.book.flowing(signed.id).await {
            self.attended.allow(signed.id, flowing.allowed);
        }
    }
}
