//! What must be in place before a voucher is signed: a fresh offer, an acknowledged signer, a
//! funded sub-account and a grant. A warm tab has them all, and nothing here then uses the network.

use alloy::dyn_abi::TypedData;
use infertab_bindings::{
    ChainError, Revert, Standing,
    abi::{InferenceServing, Ledger},
    platform::boxed,
};
use infertab_protocol::{Address, Amount, B256, Grant, Offer, Payment, SignedGrant, SigningKey};

use super::{Inference, Reason, SendOptions, Signing, headers::HEADER_LIFETIME};
use crate::{
    Error,
    endpoint::Endpoint,
    shared::random,
    tab::{DeviceGrant, Known, Tab},
};

/// How long what was read from the chain is relied on, in seconds.
pub(super) const FRESH_FOR: u64 = 300;
/// The gas limit of a first transfer, which is the dearest transaction of a customer.
pub(super) const TRANSFER_GAS: u64 = 300_000;

/// A grant, ready to sign on.
#[derive(Clone)]
pub(super) struct Device {
    pub(super) grant: SignedGrant,
    key: SigningKey,
}

impl Device {
    /// What the voucher log is told of a voucher that brings the tab to `total`.
    pub(super) fn signing<'a>(
        &self,
        inference: &'a Inference,
        tab: &Tab,
        service: &'a str,
        model: &'a str,
        total: Amount,
        reason: Reason<'a>,
    ) -> Signing<'a> {
        let (chain, grant) = (&inference.0.chain, self.grant.message);
        let (accepted, raised) = (tab.accepted, total - tab.total);
        Signing { chain, grant, service, model, accepted, raised, reason }
    }
}

impl Inference {
    pub(super) fn sign(&self, device: &Device, total: Amount, terms: B256) -> Payment {
        Payment::sign(self.0.chain.domain(), &device.key, device.grant, total, terms)
    }

    /// The service's offer, at prices that the user has accepted.
    pub(super) async fn offer(
        &self,
        tab: &mut Tab,
        provider: Address,
        name: &str,
    ) -> Result<Offer, Error> {
        let now = self.0.clock.now();
        let known = tab.services.get(name);
        if let Some(known) = known.filter(|known| now.abs_diff(known.read_at) < FRESH_FOR) {
            return Ok(known.offer.clone());
        }
        let service = self.0.chain.service(provider, name).await?;
        let current = service.offer.prices;
        if let Some(agreed) =
            known.map(|known| known.offer.prices).filter(|agreed| !current.within(agreed))
        {
            return Err(Error::PriceRaised {
                provider,
                agreed: agreed.into(),
                current: current.into(),
            });
        }
        self.read_standing(tab, provider, None).await?;
        if let Some(acknowledged) = tab.signer.filter(|signer| *signer != service.signer) {
            return Err(Error::SignerChanged { provider, acknowledged, current: service.signer });
        }
        tab.services.insert(name.into(), Known { offer: service.offer.clone(), read_at: now });
        Ok(service.offer)
    }

    /// Updates the tab from the chain, at a block or else at the latest.
    pub(super) async fn read_standing(
        &self,
        tab: &mut Tab,
        provider: Address,
        block: Option<u64>,
    ) -> Result<Standing, Error> {
        let grant = tab.grant.map(|grant| grant.signed.message);
        let grants: Vec<_> =
            grant.into_iter().chain(tab.former.map(|former| former.grant)).collect();
        let standing = self.0.chain.standing(self.0.user()?, provider, &grants, block).await?;
        let state = grant.and(standing.grants.first().copied()).unwrap_or_default();
        let unclaimed = tab.former.zip(standing.grants.last()).map(|(former, state)| {
            let closes_at = state.ends_at(&former.grant).saturating_add(self.0.chain.lock_time());
            if self.0.clock.now() < closes_at {
                former.accepted - state.claimed
            } else {
                Amount::ZERO
            }
        });
        let unclaimed = unclaimed.unwrap_or_default();
        tab.former = tab.former.filter(|_| !unclaimed.is_zero());
        tab.signer = standing.acknowledged_signer;
        tab.ceiling = standing.funds.spendable() + state.claimed - unclaimed;
        // A reorganisation can take back the deposit that registered a grant.
        let is_undone = self.0.chain.token().is_some()
            && tab.grant.is_some_and(|grant| grant.signed.signature.is_none() && !state.registered);
        // More claimed than signed means that the tab came from a backup, and has lost count.
        if is_undone || state.revoked_at.is_some() || state.claimed > tab.total {
            tab.accepted = tab.accepted.max(state.claimed);
            tab.total = tab.total.max(state.claimed);
            tab.retire();
        }
        Ok(standing)
    }

    pub(super) fn within_budget(&self, provider: Address, needed: Amount) -> Result<(), Error> {
        let budget = self.0.budget.per_provider;
        if needed > budget { Err(Error::OverBudget { provider, needed, budget }) } else { Ok(()) }
    }

    /// Makes sure that the sub-account covers `room` above the accepted fees, and that a signer is
    /// acknowledged, which it returns. No money moves unless `unheard` says that it can serve. That
    /// is the gateway, unless the caller has just heard from the provider.
    pub(super) async fn fund(
        &self,
        tab: &mut Tab,
        provider: Address,
        room: Amount,
        mut unheard: Option<&Endpoint>,
        send_options: &SendOptions,
    ) -> Result<Address, Error> {
        if tab.grant.is_none() && self.0.chain.token().is_some() {
            self.adopt_late_grant(tab, provider, send_options).await?;
        }
        let mut raced = false;
        loop {
            if let Some(signer) = tab.signer.filter(|_| tab.accepted + room <= tab.ceiling) {
                return Ok(signer);
            }
            self.read_standing(tab, provider, None).await?;
            let short = tab.accepted + room - tab.ceiling;
            if let Some(signer) = tab.signer.filter(|_| short.is_zero()) {
                return Ok(signer);
            }
            if self.0.await_top_up(self.0.chain.serving(), provider).await? {
                continue;
            }
            if let Some(gateway) = unheard.take() {
                gateway.ready(provider).await?;
            }
            match self.top_up(tab, provider, short, send_options).await {
                // Another device or a refund got there first, so the shortfall may be different now.
                Err(Error::Chain(ChainError::Failed(_) | ChainError::Displaced)) if !raced => {
                    raced = true
                }
                done => done?,
            }
        }
    }

    /// Moves at least `least` to the sub-account, and a whole step where the ledger and the budget
    /// allow. A provider's first signer is acknowledged in the same transaction.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn top_up(
        &self,
        tab: &mut Tab,
        provider: Address,
        least: Amount,
        send_options: &SendOptions,
    ) -> Result<(), Error> {
        let (chain, user, budget) = (&self.0.chain, self.0.user()?, self.0.budget);
        let available = chain.available(user).await?;
        // The ledger's own balance goes first, if its owner can pay for moving it.
        if chain.token().is_some()
            && !(available >= Some(least.ceil(chain.unit()))
                && self.0.has_gas(TRANSFER_GAS).await?)
        {
            return self.top_up_from_wallet(tab, provider, least, send_options).await;
        }
        let available = available.ok_or(Revert::NoLedger(user))?;
        let mut amount = Amount::ZERO;
        if !least.is_zero() {
            self.within_budget(provider, tab.retired + tab.ceiling + least)?;
            let step =
                budget.top_up.min(available).min(budget.per_provider - tab.retired - tab.ceiling);
            amount = step.min(send_options.most_top_up).max(least);
        }
        let (serving, signer) = (chain.serving(), self.first_signer(tab, provider).await?);
        self.0
            .top_up(Ledger::transferCall { serving, provider, amount: amount.units(), signer })
            .await?;
        tab.ceiling += amount;
        tab.signer.get_or_insert(signer);
        Ok(())
    }

    /// The signer for a top-up to acknowledge, which is zero once the tab has one.
    pub(super) async fn first_signer(
        &self,
        tab: &Tab,
        provider: Address,
    ) -> Result<Address, Error> {
        match tab.signer {
            Some(_) => Ok(Address::ZERO),
            None => {
                Ok(self.0.chain.signer(provider).await?.ok_or(Revert::UnknownProvider(provider))?)
            }
        }
    }

    /// The tab's grant, if this broker has its key.
    pub(super) async fn current_device(&self, tab: &Tab) -> Result<Option<Device>, Error> {
        let Some(DeviceGrant { signed, salt }) = tab.grant else { return Ok(None) };
        let key = self.0.device_key(self.0.secret().await?, salt);
        Ok((key.address() == signed.message.device).then_some(Device { grant: signed, key }))
    }

    /// The current grant if it has `room` above the accepted fees, or else a new one for the rest
    /// of the budget.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn device(
        &self,
        tab: &mut Tab,
        provider: Address,
        room: Amount,
    ) -> Result<Device, Error> {
        let now = self.0.clock.now();
        let has_room = |device: &Device, accepted: Amount| {
            let grant = device.grant.message;
            now + HEADER_LIFETIME < grant.expiry && accepted + room <= grant.cap
        };
        if let Some(device) = self.current_device(tab).await?.filter(|d| has_room(d, tab.accepted))
        {
            return Ok(device);
        }
        self.within_budget(provider, tab.retired + tab.total + room)?;
        let epoch = self.read_standing(tab, provider, None).await?.epoch;
        let cap = self.0.budget.per_provider - tab.retired - tab.total;

        let mut proposal = self.0.proposal(provider).await?;
        let proposed = self.current_device(proposal.tab()).await?.filter(|device| {
            let grant = device.grant.message;
            has_room(device, Amount::ZERO) && grant.epoch == epoch && grant.cap <= cap
        });
        let (device, grant) = match proposed.zip(proposal.tab().grant) {
            Some(proposed) => proposed,
            None => self.new_grant(provider, cap, epoch).await?,
        };
        if grant.signed.signature.is_none() {
            // The wallet may take hours, and must not be asked for another grant meanwhile.
            proposal.tab().grant = Some(grant);
            proposal.save().await?;
            self.register(grant.signed.message).await?;
            proposal.tab().grant = None;
            proposal.save().await?;
        }
        tab.retire();
        tab.grant = Some(grant);
        Ok(device)
    }

    async fn new_grant(
        &self,
        provider: Address,
        cap: Amount,
        epoch: u32,
    ) -> Result<(Device, DeviceGrant), Error> {
        let (message, key, salt) = self.draft_grant(provider, cap, epoch).await?;
        let data = TypedData::from_struct(&message.typed(), Some(self.0.chain.domain().eip712()));
        let signature = self.0.wallet()?.sign(&data).await?.map(Into::into);
        let signed = SignedGrant { message, signature };
        Ok((Device { grant: signed, key }, DeviceGrant { signed, salt }))
    }

    /// A grant to a new device key, with that key and its salt.
    pub(super) async fn draft_grant(
        &self,
        provider: Address,
        cap: Amount,
        epoch: u32,
    ) -> Result<(Grant, SigningKey, B256), Error> {
        let (user, salt) = (self.0.user()?, random()?);
        let key = SigningKey::derive(self.0.secret().await?, &salt[..]);
        let expiry = self.0.clock.now().saturating_add(self.0.grant_lifetime);
        Ok((Grant { user, provider, device: key.address(), cap, expiry, epoch }, key, salt))
    }

    /// Puts the consent of a wallet that cannot sign on chain, unless it is there.
    async fn register(&self, grant: Grant) -> Result<(), Error> {
        let standing = self.0.chain.standing(grant.user, grant.provider, &[grant], None).await?;
        if !standing.grants.first().is_some_and(|state| state.registered) {
            self.0
                .call_serving(InferenceServing::registerGrantCall { grant: grant.into() })
                .await?;
        }
        Ok(())
    }
}
