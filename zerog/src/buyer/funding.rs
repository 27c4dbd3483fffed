//! Top-ups. A provider can take all of its sub-account, so only what answers have cost is refilled.

use infertab_bindings::Intent;
use infertab_protocol::Amount;

use super::Buyer;
use crate::{Error, Kind, Service, abi::Inference};

/// What 0G's providers want in a sub-account above all fees, and the least that opens one.
const RESERVE: Amount = Amount::COIN;

impl Buyer {
    /// Readies the sub-account for a request that can cost `cost`. Returns a token for it.
    pub(super) async fn fund(&self, service: &Service, cost: Amount) -> Result<String, Error> {
        let _turn = self.0.funding.lock().await;
        loop {
            if let Some(token) = self.try_funding(service, cost).await? {
                return Ok(token);
            }
        }
    }

    /// `None` when an earlier top-up has turned up, so that the account must be read again.
    async fn try_funding(&self, service: &Service, cost: Amount) -> Result<Option<String>, Error> {
        let (chain, provider) = (&self.0.chain, service.provider);
        let account = chain.account(self.user(), provider).await?;
        let free = account.as_ref().map_or(Amount::ZERO, Inference::Account::free);
        let token = self.session(
            provider,
            account.as_ref().map_or(0, |account| account.generation.saturating_to()),
        );
        let mut unsettled =
            self.dealings(provider, |dealings| dealings.fees + dealings.earlier_fees).await?;
        if free < RESERVE + unsettled + cost && !unsettled.is_zero() {
            // The provider's word can only lower the figure.
            unsettled = self
                .unsettled(service, &token)
                .await
                .map_or(unsettled, |stated| stated.min(unsettled));
        }
        let needed = RESERVE + unsettled + cost - free;
        if !needed.is_zero() {
            if self.catch_up(Intent::top_up(chain.network.inference, provider)).await? {
                return Ok(None);
            }
            self.reach(&service.url).await?;
            self.top_up(service, needed, cost).await?;
        } else if account.is_some_and(|account| !account.acknowledged) {
            let call = Inference::acknowledgeTEESignerCall { provider, acknowledged: true };
            self.send(chain.network.inference, call, Amount::ZERO).await?;
        }
        Ok(Some(token))
    }

    async fn unsettled(&self, service: &Service, token: &str) -> Option<Amount> {
        let request =
            self.get(&service.url, &format!("v1/user/{}/unsettledfee", self.user())).ok()?;
        let stated = self.json(request.bearer_auth(token)).await.ok()?;
        stated["unsettledFee"].as_str()?.parse().ok().map(Amount::from_units)
    }

    async fn top_up(&self, service: &Service, needed: Amount, cost: Amount) -> Result<(), Error> {
        let (provider, budget, step) =
            (service.provider, self.0.options.budget, self.0.options.top_up);
        // It is counted before it is sent, so that no crash or second process can pass the budget.
        let counted = self.dealings(provider, move |dealings| {
            let (moved, explained) = (dealings.moved, RESERVE + dealings.fees + cost + step);
            if moved + needed
                > explained.max(RESERVE + dealings.fees + dealings.earlier_fees + cost)
            {
                return Err(Error::Unexplained { provider, needed });
            }
            if moved + needed > budget {
                return Err(Error::OverBudget { provider, needed, moved, budget });
            }
            let amount = (needed + step).min(budget.min(explained) - moved).max(needed);
            dealings.moved += amount;
            Ok(amount)
        });
        let amount = counted.await??;
        let network = &self.0.chain.network;
        let intent = Intent::top_up(network.inference, provider);
        let sent = match self.moving(provider, Kind::Inference, amount).await {
            Ok(call) => self.send_as(intent, network.ledger, call, Amount::ZERO).await,
            Err(error) => Err(error),
        };
        if sent.as_ref().is_err_and(|error| !matches!(error, Error::Chain(e) if e.may_be_mined())) {
            self.dealings(provider, move |dealings| dealings.moved -= amount).await?;
        }
        sent.inspect(|()| self.0.options.on_top_up.tell(provider, amount, Amount::ZERO))
    }
}
