//! Lets a customer go at once. A release ends the provider's right to claim, so nothing is sold to
//! that customer from the choice of the last claim until the transaction has ended.

use infertab_bindings::Mined;
use infertab_protocol::{Fault, FaultCode, relay::SignedAuthorization};

use super::{Relayer, Setback};
use crate::{
    accounts::{
        account::{Account, BATCH, amount_and_gas},
        book::Scope,
    },
    chain::claims::ClaimReport,
    metrics,
};

impl Relayer {
    /// The wallet's turn must be held.
    pub(super) async fn release(&self, signed: &SignedAuthorization) -> Result<Mined, Setback> {
        let (accounts, user, until) =
            (&self.accounts, signed.message.user, signed.message.valid_before);
        let (view, gas_price) = (accounts.latest().await?, self.gas_price().await?);
        let at = accounts.moment(view.head);
        accounts.refresh(user, Vec::new(), view).await?;
        let close = move |account: &mut Account, _: &mut _| {
            let earlier = account.closed_until;
            account.reserved.is_zero().then(|| {
                account.closed_until = earlier.max(until);
                (earlier, account.last_rows(gas_price, at))
            })
        };
        let Some((earlier, rows)) = accounts.book.update(Scope::user(user), at, close).await?
        else {
            let message = "requests of this wallet are still running. Leave when they have ended";
            return Err(Setback::Refused(Fault::new(FaultCode::TooManyRequests, message)));
        };

        let (last, others) = rows.split_at(rows.len().min(BATCH));
        let sent = async {
            for batch in others.chunks(BATCH) {
                let report = &mut ClaimReport::default();
                accounts.send_batch(&*self.wallet, batch, Default::default(), report).await?;
            }
            self.send(signed, last).await
        };
        let sent = sent.await;
        let closed_until = match &sent {
            Ok(_) => {
                accounts.metrics.claimed.inc_by(metrics::coins(amount_and_gas(last).0));
                // Before it opens again, the book must know that the old grants have ended.
                accounts.refresh(user, Vec::new(), accounts.latest().await?).await?;
                0
            }
            Err(Setback::InDoubt(_)) => return sent,
            Err(_) => earlier,
        };
        let open = move |account: &mut Account, _: &mut _| account.closed_until = closed_until;
        accounts.book.update(Scope::user(user), at, open).await?;
        sent
    }
}
