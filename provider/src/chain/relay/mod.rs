//! Sends the transactions of customers who have no gas, on a token ledger.
//!
//! Each is simulated first, and sent only if its fee covers its gas. One that then fails on chain,
//! because its wallet has changed something meanwhile, is a loss, which `losses` bounds.

mod losses;
mod release;

use std::{sync::Arc, time::Duration};

use alloy::{eips::BlockId, primitives::TxHash};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use infertab_bindings::{ChainError, Mined, Revert, Wallet};
use infertab_protocol::{
    Amount, Fault, FaultCode,
    relay::{Authorization, MAX_LIFETIME, RelayFees, SignedAuthorization, Step},
};
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep_until},
};

use self::losses::Losses;
use crate::{
    Accounts, Config, Error,
    accounts::{
        account::{Row, amount_and_gas},
        admit::too_many,
    },
    metrics,
};

/// The gas limits of the steps, with a quarter more for a price that rises after the quote.
const OPEN_GAS: u64 = 620_000;
const TOP_UP_GAS: u64 = 290_000;
const LEAVE_GAS: u64 = 400_000;
/// A contract wallet's check of its signature can burn any amount.
const MOST_GAS: u64 = 5_000_000;
const MOST_WAITING: usize = 32;
const PRICE_LASTS: Duration = Duration::from_secs(2);
/// Longer than a claim's wait between two tries for the wallet, so that relaying never starves it.
const GAP: Duration = Duration::from_millis(150);

pub(crate) struct Relayer {
    accounts: Accounts,
    wallet: Arc<dyn Wallet>,
    price: Mutex<Option<(Instant, Amount)>>,
    checks: DefaultDirectRateLimiter,
    places: Semaphore,
    /// When the next transaction may begin.
    turn: Mutex<Instant>,
    losses: Losses,
}

/// Why a step was not carried out.
enum Setback {
    Refused(Fault),
    Failed(Error),
    /// Its transaction may have reached a node, and may still be mined.
    InDoubt(Error),
}

impl Relayer {
    /// `None` where nothing is relayed.
    pub(crate) fn new(
        accounts: &Accounts,
        wallet: Arc<dyn Wallet>,
        config: &Config,
    ) -> Option<Self> {
        (config.relay && accounts.chain.token().is_some()).then(|| Self {
            accounts: accounts.clone(),
            wallet,
            price: Mutex::default(),
            checks: RateLimiter::direct(Quota::per_second(config.limits.stranger_reads_per_second)),
            places: Semaphore::new(MOST_WAITING),
            turn: Mutex::new(Instant::now()),
            losses: Losses::default(),
        })
    }

    /// What a unit of gas costs, in the token. Anyone can ask, so one reading serves for a while.
    async fn gas_price(&self) -> Result<Amount, Error> {
        let mut last = self.price.lock().await;
        if let Some((_, price)) = last.filter(|(at, _)| at.elapsed() < PRICE_LASTS) {
            return Ok(price);
        }
        let in_coins = Amount::from_units(self.accounts.chain.rpc().fees().await?.likely());
        Ok(last.insert((Instant::now(), in_coins.at(self.accounts.coin_price()?))).1)
    }

    pub(crate) async fn fees(&self) -> Result<RelayFees, Error> {
        let price = self.gas_price().await?;
        let fee = |gas| (price * gas).ceil(self.accounts.chain.unit());
        Ok(RelayFees { open: fee(OPEN_GAS), top_up: fee(TOP_UP_GAS), leave: fee(LEAVE_GAS) })
    }

    /// Returns once the step is mined.
    pub(crate) async fn relay(&self, signed: &SignedAuthorization) -> Result<TxHash, Fault> {
        let step = &signed.message;
        self.check_terms(step)?;
        self.losses.admit(step, self.accounts.now())?;
        self.checks.check().map_err(|_| too_many("this provider's rate of relayed steps"))?;
        let done = async {
            // Only a wallet's own signature gets as far as a place in the queue.
            self.simulate(signed).await?;
            let full = |_| too_many(&format!("{MOST_WAITING} steps that wait to be relayed"));
            let _place = self.places.try_acquire().map_err(full).map_err(Setback::Refused)?;
            let mut turn = self.turn.lock().await;
            sleep_until(*turn).await;
            let work = async { Ok(self.carry_out(signed).await) };
            let done = self.accounts.book.with_wallet(&self.accounts.name, work).await;
            *turn = Instant::now() + GAP;
            done?
        };
        match done.await {
            Ok(mined) => Ok(mined.transaction_hash),
            Err(Setback::Refused(fault)) => Err(fault),
            Err(Setback::Failed(error) | Setback::InDoubt(error)) => Err(explain(error)),
        }
    }

    fn check_terms(&self, step: &Authorization) -> Result<(), Fault> {
        let (me, now) = (self.accounts.provider, self.accounts.now());
        let is_own = matches!(step.step, Step::Deposit | Step::Release);
        let flaw = if step.relayer != me || (is_own && step.provider != me) {
            "it is for another provider"
        } else if step.step != Step::Deposit && !step.amount.is_zero() {
            "only a deposit has an amount"
        } else if step.valid_before <= now || step.valid_before > now + MAX_LIFETIME {
            "it has expired, or lasts more than an hour. Check your clock"
        } else {
            return Ok(());
        };
        Err(Fault::new(FaultCode::InvalidRequest, format!("this cannot be relayed: {flaw}")))
    }

    async fn simulate(&self, signed: &SignedAuthorization) -> Result<(), Setback> {
        let (chain, from) = (&self.accounts.chain, self.accounts.provider);
        let request = chain.relayed(signed, Vec::new());
        let prepared = chain.rpc().prepare(from, request, BlockId::latest()).await?;
        self.check_fee(&signed.message, prepared.gas, &[]).await
    }

    /// What a release claims pays towards the gas of claiming it.
    async fn check_fee(
        &self,
        step: &Authorization,
        gas: Option<u64>,
        rows: &[Row],
    ) -> Result<(), Setback> {
        let gas = gas.filter(|gas| *gas <= MOST_GAS).ok_or_else(|| {
            let message = format!("past the limit of {MOST_GAS} gas for a relayed step");
            Setback::Refused(Fault::new(FaultCode::TooLarge, message))
        })?;
        let (price, (claimed, claim_gas)) = (self.gas_price().await?, amount_and_gas(rows));
        let cost = price * gas - claimed.min(price * claim_gas);
        if step.fee >= cost {
            return Ok(());
        }
        let needed = (cost + price * (gas / 4)).ceil(self.accounts.chain.unit());
        let shown = self.accounts.chain.currency().show(needed);
        let message = format!("the fee does not cover the gas. Sign again for {shown}");
        let mut fault = Fault::new(FaultCode::PaymentRequired, message);
        fault.needed = Some(needed);
        Err(Setback::Refused(fault))
    }

    async fn carry_out(&self, signed: &SignedAuthorization) -> Result<Mined, Setback> {
        // Those before it in the queue may have failed.
        self.losses.admit(&signed.message, self.accounts.now()).map_err(Setback::Refused)?;
        match signed.message.step {
            Step::Release => self.release(signed).await,
            _ => self.send(signed, &[]).await,
        }
    }

    /// The wallet's turn must be held.
    async fn send(&self, signed: &SignedAuthorization, rows: &[Row]) -> Result<Mined, Setback> {
        let (Accounts { chain, provider, .. }, step) = (&self.accounts, &signed.message);
        let claims = rows.iter().map(|row| row.claim.clone()).collect();
        let (sender, earned) =
            (self.accounts.sender(&*self.wallet), chain.earnings(*provider).await?);
        let (request, slot) = sender.prepare(chain.relayed(signed, claims)).await?;
        self.check_fee(step, request.gas, rows).await?;
        match sender.press(request, slot).await {
            Ok(mined) => {
                tracing::info!(step = ?step.step, user = %step.user, fee = %step.fee, "relayed");
                self.accounts.metrics.relay_fees.inc_by(metrics::coins(step.fee));
                Ok(mined)
            }
            Err(failed @ ChainError::Failed(_)) => {
                // A deposit that someone else sent first has still paid its fee.
                let now_earned = chain.earnings(*provider).await.unwrap_or_default();
                if now_earned < earned + step.fee.max(Amount::from_units(1)) {
                    tracing::warn!(user = %step.user, "a relayed step failed on chain");
                    self.accounts.metrics.relay_failures.inc();
                    self.losses.note(step, self.accounts.now());
                }
                Err(failed.into())
            }
            Err(error) => Err(Setback::InDoubt(error.into())),
        }
    }
}

impl<E: Into<Error>> From<E> for Setback {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// `conflict` tells the customer to read the chain, since the step may have been taken already.
fn explain(error: Error) -> Fault {
    let refuse =
        |code, reason: String| Fault::new(code, format!("this cannot be relayed: {reason}"));
    match error {
        Error::Chain(ChainError::Revert(Revert::Outdated) | ChainError::Failed(_)) => {
            refuse(FaultCode::Conflict, "the chain has changed since it was signed".into())
        }
        Error::Chain(ChainError::Revert(Revert::Reason(reason)))
            if reason.contains("signature") =>
        {
            let advice = "The token takes the signature of an account with an EIP-7702 delegate only if the delegate has ERC-1271";
            refuse(FaultCode::InvalidRequest, format!("{reason}. {advice}"))
        }
        Error::Chain(ChainError::Revert(revert)) => {
            refuse(FaultCode::InvalidRequest, revert.to_string())
        }
        error => error.into(),
    }
}
