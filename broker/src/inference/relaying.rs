//! Has a provider send a transaction for a wallet that has no gas.
//!
//! A relayer that holds a signed step can send it whatever it has replied, so only the chain says
//! what became of one. Each is signed for the sub-account's present turn, of which one step at most
//! takes effect. So signing again after a failure never pays twice.

use std::time::Duration;

use infertab_bindings::{
    Standing,
    platform::{boxed, sleep},
};
use infertab_protocol::{
    Address, Amount, B256, Fault, FaultCode, SignedGrant,
    relay::{Authorization, RelayFees, SignedAuthorization, Step},
};
use serde::de::IgnoredAny;

use super::{Inference, RelayFee, SendOptions};
use crate::{
    Error,
    endpoint::Endpoint,
    store::Entry,
    tab::{DeviceGrant, Relayed, Tab},
};

/// How long a signed step stays valid, in seconds.
const LIFETIME: u64 = 600;
/// One with less time left is not sent again.
const SHORTEST_LIFE: u64 = 120;
/// Each that is open takes a read of the chain when the turn ends.
const MOST_OPEN: usize = 16;
const RELAY_WAIT: Duration = Duration::from_secs(180);
/// For how many looks, a quarter of a second apart, a node may lack what a relayer's has.
const LAG_LOOKS: u32 = 40;

/// A provider that may send a step.
pub(super) struct Relayer {
    pub(super) address: Address,
    pub(super) endpoint: Endpoint,
    pub(super) fees: RelayFees,
}

/// A sub-account at one block, with its proposal locked.
pub(super) struct Relaying<'a> {
    inference: &'a Inference,
    send_options: &'a SendOptions,
    pub(super) tab: &'a mut Tab,
    proposal: Box<dyn Entry>,
    provider: Address,
    turn: u64,
    pub(super) standing: Standing,
    /// The later of the block's time and the clock's.
    pub(super) now: u64,
    /// This device's steps that may still be taken.
    pub(super) open: Vec<Authorization>,
    /// Those that it has found taken since it began.
    pub(super) taken: Vec<Authorization>,
}

impl Inference {
    /// What a provider asks for sending a wallet's transactions, on a token ledger. Requests and
    /// [`leave`](Self::leave) ask for this themselves, and hold it to the budget.
    pub async fn relay_fees(&self, provider: Address) -> Result<RelayFees, Error> {
        Ok(self.relayer(provider).await?.fees)
    }

    pub(super) fn require_token(&self) -> Result<Address, Error> {
        self.0.chain.token().ok_or_else(|| Error::NotRelayed("this ledger holds no token".into()))
    }

    pub(super) fn within_relay_budget(&self, relayer: Address, fee: Amount) -> Result<(), Error> {
        let limit = self.0.budget.relay_fee;
        if fee > limit { Err(Error::RelayTooDear { relayer, fee, limit }) } else { Ok(()) }
    }

    pub(super) async fn relayer(&self, provider: Address) -> Result<Relayer, Error> {
        let services = self.0.chain.services(Some(provider)).await?;
        let unlisted = || Error::NotRelayed(format!("{provider} lists no service"));
        self.relayer_at(provider, &services.first().ok_or_else(unlisted)?.offer.url).await
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn relayer_at(&self, address: Address, url: &str) -> Result<Relayer, Error> {
        let endpoint = self.0.endpoint(url)?;
        let fees = endpoint.relay_fees().await.map_err(not_relayed)?;
        Ok(Relayer { address, endpoint, fees })
    }
}

/// A refusal that another try would meet again is none that the remedies for requests apply to.
fn not_relayed(error: Error) -> Error {
    match error {
        Error::Refused(fault) if !matches!(fault.status, 429 | 500..) => {
            Error::NotRelayed(fault.message)
        }
        other => other,
    }
}

impl<'a> Relaying<'a> {
    /// Take the tab first.
    pub(super) async fn begin(
        inference: &'a Inference,
        tab: &'a mut Tab,
        provider: Address,
        send_options: &'a SendOptions,
    ) -> Result<Self, Error> {
        let (proposal, standing) = (inference.0.proposal(provider).await?, Standing::default());
        let (turn, now, open, taken) = Default::default();
        let mut this = Self {
            inference,
            send_options,
            tab,
            proposal,
            provider,
            turn,
            standing,
            now,
            open,
            taken,
        };
        this.read().await.map(|()| this)
    }

    /// Updates the tab from the chain, with the fees and the grants of steps that have been taken.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    async fn read(&mut self) -> Result<(), Error> {
        let (shared, provider) = (&self.inference.0, self.provider);
        let (chain, head) = (&shared.chain, shared.chain.rpc().head().await?);
        self.now = shared.clock.now().max(head.timestamp);
        self.turn = chain.turn(shared.user()?, provider, head.number).await?;
        let (mut open, mut fees) = (Vec::new(), self.proposal.tab().relay_fees);
        for Relayed { signed, salt } in self.proposal.tab().relayed.clone() {
            let step = signed.message;
            // A node that lags may yet show one that was mined just in time.
            if step.turn >= self.turn && self.now < step.valid_before + LIFETIME {
                open.push(Relayed { signed, salt });
            } else if step.turn >= self.turn || !chain.is_used(&step, head.number).await? {
                self.record(&step, RelayFee::Void).await?;
            } else {
                self.record(&step, RelayFee::Paid).await?;
                self.taken.push(step);
                if step.step == Step::Deposit {
                    shared.on_top_up.tell(provider, step.amount, step.fee);
                }
                fees += step.fee;
                if let Some(message) = step.grant
                    && self.inference.current_device(self.tab).await?.is_none()
                {
                    self.tab.retire();
                    let signed = SignedGrant { message, signature: None };
                    self.tab.grant = Some(DeviceGrant { signed, salt });
                }
            }
        }
        self.open = open.iter().map(|relayed| relayed.signed.message).collect();
        let proposal = self.proposal.tab();
        if open.len() != proposal.relayed.len() {
            (proposal.relayed, proposal.relay_fees) = (open, fees);
            self.proposal.save().await?;
        }
        self.tab.retired += fees - self.tab.relay_fees;
        self.tab.relay_fees = fees;
        self.standing = self.inference.read_standing(self.tab, provider, Some(head.number)).await?;
        Ok(())
    }

    async fn record(&mut self, step: &Authorization, fee: RelayFee) -> Result<(), Error> {
        let Some(log) = &self.send_options.log else { return Ok(()) };
        Ok(log.relayed(&self.inference.0.chain, step, fee).await?)
    }

    /// Whether `relayer` holds a step of this turn, and has not taken it.
    pub(super) fn has_asked(&self, relayer: Address) -> bool {
        self.open.iter().any(|step| step.relayer == relayer)
    }

    /// A step with no amount, signer or grant.
    pub(super) fn step(
        &self,
        step: Step,
        relayer: &Relayer,
        fee: Amount,
    ) -> Result<Authorization, Error> {
        let (shared, fee) = (&self.inference.0, fee.ceil(self.inference.0.chain.unit()));
        self.inference.within_relay_budget(relayer.address, fee)?;
        // The nonce of a way out leaves its fee out, so no two steps may share their time.
        let later = self.open.iter().map(|step| step.valid_before + 1).max();
        Ok(Authorization {
            step,
            user: shared.user()?,
            provider: self.provider,
            relayer: relayer.address,
            amount: Amount::ZERO,
            fee,
            signer: Address::ZERO,
            grant: None,
            turn: self.turn,
            valid_before: later.unwrap_or(0).max(self.now + LIFETIME),
        })
    }

    /// Has `step` relayed, and reads the chain once its turn is over. `salt` is that of its grant.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn send(
        &mut self,
        relayer: &Relayer,
        step: Authorization,
        salt: B256,
    ) -> Result<Outcome, Error> {
        let (signed, endpoint) = (self.sign(step, salt).await?, &relayer.endpoint);
        let request = endpoint.post("relay").json(&signed).timeout(RELAY_WAIT);
        let reply = endpoint.json::<IgnoredAny>(request).await;
        let looks = match &reply {
            Err(Error::Refused(Fault { code, .. }))
                if !matches!(code, FaultCode::Conflict | FaultCode::Other) =>
            {
                1
            }
            _ => LAG_LOOKS,
        };
        for look in 1..=looks {
            if self.inference.0.chain.turn_is_over(&signed.message).await? {
                return self.read().await.map(|()| Outcome::Done);
            }
            if look < looks {
                sleep(Duration::from_millis(250)).await;
            }
        }
        match reply {
            Ok(_) => Err(Error::NotRelayed(
                "the relayer says that it is done, and the chain does not".into(),
            )),
            Err(Error::Refused(Fault { needed: Some(fee), .. })) if fee > step.fee => {
                Ok(Outcome::Asks(fee))
            }
            Err(error) => Err(not_relayed(error)),
        }
    }

    /// The wallet is not asked again for what it has signed already.
    async fn sign(
        &mut self,
        step: Authorization,
        salt: B256,
    ) -> Result<SignedAuthorization, Error> {
        let (shared, open) = (&self.inference.0, &self.proposal.tab().relayed);
        let terms = |it: &Authorization| {
            (it.step, it.relayer, it.turn, it.amount, it.signer, it.grant.map(|grant| grant.epoch))
        };
        let serves = |earlier: &&Relayed| {
            let earlier = &earlier.signed.message;
            terms(earlier) == terms(&step)
                && (step.fee..=shared.budget.relay_fee).contains(&earlier.fee)
                && self.now + SHORTEST_LIFE < earlier.valid_before
        };
        if let Some(earlier) = open.iter().rfind(serves) {
            return Ok(earlier.signed.clone());
        }
        let refuse = |reason: &str| Error::NotRelayed(reason.into());
        if open.len() >= MOST_OPEN {
            return Err(refuse("many steps that were signed lately are still open. Wait a while"));
        }
        let data = shared.chain.typed_data(&step).await?;
        let data = data.ok_or_else(|| refuse("the token takes no signed transfers"))?;
        let signature = shared.wallet()?.sign(&data).await?;
        let signature = signature.ok_or_else(|| refuse("the wallet is a contract"))?;
        let signature = infertab_protocol::Signature::from(signature).0.into();
        let signed = SignedAuthorization { message: step, signature };
        self.proposal.tab().relayed.push(Relayed { signed: signed.clone(), salt });
        self.proposal.save().await?;
        self.open.push(step);
        self.record(&step, RelayFee::Signed).await.map(|()| signed)
    }
}

/// How sending a step has ended.
pub(super) enum Outcome {
    /// Its turn is over, by this step or by another device's.
    Done,
    /// The relayer has raised its fee, as when gas has risen since its quote.
    Asks(Amount),
}

/// The end of a step whose relayer has raised its fee twice.
pub(super) fn keeps_raising() -> Error {
    Error::NotRelayed("the relayer keeps raising its fee".into())
}
