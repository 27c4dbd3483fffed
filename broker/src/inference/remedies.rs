//! What the broker does by itself when a provider refuses. No remedy can be repeated without end,
//! and no amount passes the broker's own figure.

use infertab_bindings::platform::boxed;
use infertab_protocol::{Address, Amount, Fault, FaultCode, Payment};

use super::{
    Inference, SendOptions,
    recovery::{Inquiry, Recovered},
};
use crate::{Error, lag::Lag};

/// After how many seconds a provider that has sold nothing is believed again that funds are short.
const URGED_EVERY: u64 = 3600;

pub(super) struct Remedies<'a> {
    inference: &'a Inference,
    provider: Address,
    send_options: &'a SendOptions,
    /// Whether to lean on no credit from now on.
    pub(super) prepay: bool,
    /// The tab's ceiling when the refused voucher was signed.
    pub(super) ceiling: Amount,
    /// Whether the last 402 may be for a request that the gateway could not be asked about.
    pub(super) in_doubt: bool,
    /// Whether the refused grant is one that the provider must find on chain.
    pub(super) unsigned: bool,
    lag: Lag,
    refreshed: bool,
    topped_up: bool,
    wrote_off: bool,
}

impl<'a> Remedies<'a> {
    pub(super) fn new(
        inference: &'a Inference,
        provider: Address,
        send_options: &'a SendOptions,
    ) -> Self {
        Self {
            inference,
            provider,
            send_options,
            prepay: false,
            ceiling: Amount::ZERO,
            unsigned: false,
            lag: Lag::default(),
            refreshed: false,
            topped_up: false,
            wrote_off: false,
            in_doubt: false,
        }
    }

    /// True when something has changed that makes another try worthwhile.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn apply(&mut self, fault: &Fault) -> Result<bool, Error> {
        use FaultCode::*;
        match (fault.code, fault.needed) {
            (PaymentRequired, Some(needed)) => self.meet_debt(fault, needed).await,
            (InsufficientBalance, _) => {
                Ok(self.refresh().await? || self.await_provider().await? || self.top_up().await?)
            }
            (SignerNotAcknowledged, _) => Ok(self.refresh().await? || self.await_provider().await?),
            (HeaderInvalid, _) if self.unsigned => {
                Ok(self.await_provider().await? || self.refresh().await?)
            }
            (GrantEnded | PriceChanged | NotFound | ModelNotFound, _) => self.refresh().await,
            _ => Ok(false),
        }
    }

    /// Has the offer, the account and the card read again.
    pub(super) async fn refresh(&mut self) -> Result<bool, Error> {
        if std::mem::replace(&mut self.refreshed, true) {
            return Ok(false);
        }
        self.inference.refresh(self.provider).await.map(|()| true)
    }

    /// The provider's node may not have the wallet's last transaction yet, and a second top-up
    /// would not change that.
    async fn await_provider(&mut self) -> Result<bool, Error> {
        let shared = &self.inference.0;
        shared.await_top_up(shared.chain.serving(), self.provider).await?;
        Ok(self.lag.wait_after_write(shared.chain.rpc()).await)
    }

    /// The chain shows enough, so other devices have fees that are not claimed yet.
    async fn top_up(&mut self) -> Result<bool, Error> {
        if std::mem::replace(&mut self.topped_up, true) {
            return Ok(false);
        }
        let mut entry = self.inference.0.tab(self.provider).await?;
        // Requests refused together share one step.
        if entry.tab().ceiling > self.ceiling {
            return Ok(true);
        }
        let Self { inference, provider, send_options, .. } = *self;
        let (shared, tab, least) = (&inference.0, entry.tab(), Amount::from_units(1));
        // A provider earns a relay fee by saying this, so it must sell that much before the next.
        if shared.chain.token().is_some() {
            let (now, bought) = (shared.clock.now(), tab.retired - tab.relay_fees + tab.accepted);
            let is_soon =
                |(at, then)| now < at + URGED_EVERY && bought < then + shared.budget.relay_fee;
            if tab.urged.is_some_and(is_soon) {
                return Ok(false);
            }
            tab.urged = Some((now, bought));
        }
        let moved = inference.top_up(entry.tab(), provider, least, send_options).await.is_ok();
        entry.commit().await?;
        Ok(moved)
    }

    /// Goes from what costs least to what is least certain.
    async fn meet_debt(&mut self, fault: &Fault, needed: Amount) -> Result<bool, Error> {
        let Self { inference, provider, send_options, .. } = *self;
        let highest = fault.highest.as_deref().and_then(|text| Payment::decode(text).ok());
        if inference.catch_up(provider, highest.as_ref(), send_options).await?
            || inference.recover(provider, Inquiry::Lost, send_options).await? == Recovered::Paid
        {
            return Ok(true);
        }
        // Another device has used the credit, or the gateway gives none just now.
        if !send_options.carried && !std::mem::replace(&mut self.prepay, true) {
            return self.refresh().await.map(|_| true);
        }
        let recovered = inference.recover(provider, Inquiry::All, send_options).await?;
        self.in_doubt = recovered == Recovered::Unanswered;
        if recovered == Recovered::Paid || self.wrote_off {
            return Ok(recovered == Recovered::Paid);
        }
        self.wrote_off = inference.write_off(provider, needed, send_options).await?;
        Ok(self.wrote_off)
    }

    /// A provider's advice to settle is not the next step while lost answers only wait their turn.
    pub(super) async fn explain(&self, mut error: Error) -> Error {
        if let Error::Refused(fault @ Fault { code: FaultCode::PaymentRequired, .. }) = &mut error
            && let Ok(mut entry) = self.inference.0.tab(self.provider).await
            && let Some(seconds) =
                entry.tab().pause(self.inference.0.budget, self.inference.0.clock.now())
        {
            fault.message = format!(
                "several of this provider's answers were lost in a row, and paying for more of them must wait {seconds} seconds. Try again then, or raise the budget for lost responses"
            );
        }
        error
    }
}
