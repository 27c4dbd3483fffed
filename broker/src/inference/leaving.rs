//! Getting a sub-account on a token ledger back into the wallet, with no gas.

use infertab_bindings::{Revert, platform::boxed};
use infertab_protocol::{Address, Amount, B256, Service, relay::Step};
use serde::Serialize;

use super::{
    Inference,
    recovery::Inquiry,
    relaying::{Outcome, Relayer, Relaying, keeps_raising},
};
use crate::Error;

/// How many other providers are asked for their fee at a time.
const ASKED_TOGETHER: usize = 16;
/// How many of them get a signature, each of which can be a prompt.
const MOST_TRIED: usize = 3;

/// How far leaving a provider has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Departure {
    /// The provider that is left.
    pub provider: Address,
    /// Who sent the transaction, if this call needed one.
    pub relayer: Option<Address>,
    /// What the wallet paid for that.
    pub fee: Amount,
    /// What the wallet got back, before the fee.
    pub refunded: Amount,
    /// Set when the provider has not helped. The next call from this Unix second on gets the rest.
    pub unlock_at: Option<u64>,
}

impl Inference {
    /// On a token ledger, ends every grant with `provider` and pays the sub-account back to the
    /// wallet, for one signature and a fee. The provider does that at once. If it will not, the
    /// cheapest other provider starts the lock time, and a second call after that collects.
    pub async fn leave(&self, provider: Address) -> Result<Departure, Error> {
        self.leave_through(provider, None).await
    }

    /// Like [`leave`](Self::leave). If the provider does not help, only `relayer` is asked.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn leave_through(
        &self,
        provider: Address,
        relayer: Option<Address>,
    ) -> Result<Departure, Error> {
        self.require_token()?;
        let send_options = self.0.send_options();
        // A release is the provider's last chance to claim, so it first gets what it is owed.
        self.recover(provider, Inquiry::All, &send_options).await?;
        self.flush().await;
        let own = self.relayer(provider).await;
        let mut entry = self.0.tab(provider).await?;
        if let (Ok(own), Some(device)) = (&own, self.current_device(entry.tab()).await?) {
            own.endpoint.deliver(&self.sign(&device, entry.tab().total, B256::ZERO)).await.ok();
        }
        let mut relaying = Relaying::begin(self, entry.tab(), provider, &send_options).await?;
        let left = self.leave_by_any(&mut relaying, provider, own, relayer).await;
        drop(relaying);
        entry.tab().mark_stale();
        entry.commit().await?;
        left
    }

    async fn leave_by_any(
        &self,
        relaying: &mut Relaying<'_>,
        provider: Address,
        own: Result<Relayer, Error>,
        chosen: Option<Address>,
    ) -> Result<Departure, Error> {
        let funds = relaying.standing.funds;
        if funds.balance.is_zero() {
            return Err(Revert::NothingToRetrieve(provider).into());
        }
        let was_asked = relaying.has_asked(provider);
        let released = async { self.leave_by(relaying, provider, &own?, Step::Release).await };
        let mut failure = match released.await {
            // An honest one says this while requests run, which the other way would cut off.
            Err(Error::Refused(mut fault))
                if fault.status == 429 && !was_asked && relaying.has_asked(provider) =>
            {
                fault.message +=
                    ". If the provider says so again, another is asked, which takes the lock time";
                return Err(Error::Refused(fault));
            }
            Err(error) if is_relayers(&error) => error,
            done => return done,
        };
        let step = match funds.unlock_at {
            _ if !funds.spendable().is_zero() => Step::RequestExit,
            Some(at) if at <= relaying.now => Step::FinishExit,
            unlock_at => {
                let (fee, refunded) = (Amount::ZERO, Amount::ZERO);
                return Ok(Departure { provider, relayer: None, fee, refunded, unlock_at });
            }
        };
        let mut others = Vec::<Service>::new();
        for service in self.0.chain.services(chosen).await? {
            if service.provider != provider
                && others.iter().all(|it| it.provider != service.provider)
            {
                others.push(service);
            }
        }
        // Those that have taken a step and sat on it come last, or a few could block every exit.
        let (asked, fresh): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|other| relaying.has_asked(other.provider));
        let mut tried = 0;
        for some in fresh.chunks(ASKED_TOGETHER).chain(asked.chunks(ASKED_TOGETHER)) {
            let quotes = some.iter().map(|other| self.relayer_at(other.provider, &other.offer.url));
            let mut relayers: Vec<_> =
                futures::future::join_all(quotes).await.into_iter().flatten().collect();
            while let Some(cheapest) = (0..relayers.len()).min_by_key(|at| relayers[*at].fees.leave)
            {
                match self.leave_by(relaying, provider, &relayers.swap_remove(cheapest), step).await
                {
                    Err(error @ Error::RelayTooDear { .. }) => failure = error,
                    Err(error) if is_relayers(&error) && tried + 1 < MOST_TRIED => {
                        (failure, tried) = (error, tried + 1)
                    }
                    done => return done,
                }
            }
        }
        Err(match failure {
            Error::RelayTooDear { .. } | Error::NotRelayed(_) => failure,
            _ => Error::NotRelayed(format!("no other provider does it, and {failure}")),
        })
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    async fn leave_by<'a>(
        &self,
        relaying: &mut Relaying<'a>,
        provider: Address,
        relayer: &Relayer,
        kind: Step,
    ) -> Result<Departure, Error>
    where
        'a: 'async_recursion,
    {
        let (chain, wallet, mut fee) = (&self.0.chain, self.0.user()?, relayer.fees.leave);
        for _ in 0..2 {
            let (step, before) = (relaying.step(kind, relayer, fee)?, relaying.standing.funds);
            let (held, paid) = (chain.wallet_balance(wallet).await?, relaying.tab.relay_fees);
            if kind != Step::Release && step.fee >= before.balance {
                let reason = format!("its fee of {} coins is all that it would bring", step.fee);
                return Err(Error::NotRelayed(reason));
            }
            if kind == Step::RequestExit && held < step.fee {
                return Err(Error::WalletShort { wallet, held, needed: step.fee });
            }
            if let Outcome::Asks(more) = relaying.send(relayer, step, B256::ZERO).await? {
                fee = more;
                continue;
            }
            let after = relaying.standing.funds;
            // Another device's deposit has taken the turn.
            if after.balance > before.balance {
                return Err(Revert::Outdated.into());
            }
            let fee = relaying.tab.relay_fees - paid;
            let refunded = chain.wallet_balance(wallet).await? + fee - held;
            let (relayer, unlock_at) = (Some(relayer.address), after.unlock_at);
            return Ok(Departure { provider, relayer, fee, refunded, unlock_at });
        }
        Err(keeps_raising())
    }
}

/// Whether another relayer may do better.
fn is_relayers(error: &Error) -> bool {
    matches!(
        error,
        Error::Transport { .. }
            | Error::Refused(_)
            | Error::NotRelayed(_)
            | Error::RelayTooDear { .. }
    )
}
