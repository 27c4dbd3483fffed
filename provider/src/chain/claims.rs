//! Turns the vouchers in the book into earnings.

use std::{collections::HashMap, time::Duration};

use alloy::{primitives::TxHash, providers::Provider};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use infertab_bindings::{Chain, Head, Mined, Rpc, Wallet, abi, abi::InferenceServing};
use infertab_protocol::{Address, Amount, B256};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{
    Accounts, Error,
    accounts::{
        View,
        account::{Account, BATCH, ROW_GAS, Row, amount_and_gas},
        book::{IncomeMark, Scope},
    },
    chain::{sender::Sender, watch::Watch},
    config::seconds,
    metrics,
};

const READS_AT_ONCE: usize = 8;
const PAYOUT_GAS: u64 = 60_000;
const TOKEN_PAYOUT_GAS: u64 = 100_000;

/// What a round of claims did.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ClaimReport {
    /// What moved to the provider's earnings.
    pub claimed: Amount,
    /// The grants that paid.
    pub grants: u64,
    /// The rows that the contract skipped.
    pub skipped: u64,
    /// One transaction for each batch.
    pub transactions: Vec<TxHash>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    /// Only what is worth many times its gas.
    Routine,
    /// What could get out of reach, as [`Account::review`] picks it.
    Urgent,
    /// Everything, on the operator's word.
    All,
}

/// Pays all of a provider's earnings out to `to`, and returns how much that was.
pub async fn withdraw(chain: &Chain, wallet: &dyn Wallet, to: Address) -> Result<Amount, Error> {
    let mut paid = Amount::ZERO;
    for serving in [chain.serving(), chain.tuning()] {
        if chain.earnings_in(serving, wallet.address()).await? >= chain.unit() {
            paid += withdrawn(
                serving,
                &chain.call(wallet, serving, InferenceServing::withdrawCall { to }).await?,
            );
        }
    }
    Ok(paid)
}

fn withdrawn(serving: Address, mined: &Mined) -> Amount {
    mined.events(serving).map(|event: InferenceServing::Withdrawn| abi::amount(event.amount)).sum()
}

impl Accounts {
    /// Claims all that is billed and signed for. It waits for its turn among the replicas, and
    /// never claims anything twice.
    pub async fn claim(&self, wallet: &dyn Wallet) -> Result<ClaimReport, Error> {
        self.book.with_wallet(&self.name, self.round(wallet, Round::All, u64::MAX)).await
    }

    /// Like [`withdraw`], in its turn among the replicas, and with a note in the book.
    pub async fn withdraw(&self, wallet: &dyn Wallet, to: Address) -> Result<Amount, Error> {
        let work = async {
            let mut paid = Amount::ZERO;
            for serving in [self.chain.serving(), self.chain.tuning()] {
                if self.chain.earnings_in(serving, self.provider).await? >= self.chain.unit() {
                    let call = InferenceServing::withdrawCall { to };
                    paid += withdrawn(serving, &self.sender(wallet).call_at(serving, call).await?);
                }
            }
            Ok(paid)
        };
        self.book.with_wallet(&self.name, work).await
    }

    pub(crate) fn sender<'a>(&'a self, wallet: &'a dyn Wallet) -> Sender<'a> {
        // Several raises must fit into the lock time.
        let patience = seconds(self.claims.resend_seconds)
            .min(Duration::from_secs(self.chain.lock_time()) / 5);
        Sender { rpc: self.chain.rpc(), accounts: self, is_on_ledger: true, wallet, patience }
    }

    /// Gets a call to another market's contract mined, while no replica uses the wallet. It must be
    /// safe to send twice, and safe to lose.
    pub async fn send(
        &self,
        rpc: &infertab_bindings::Rpc,
        wallet: &dyn Wallet,
        to: Address,
        call: impl alloy::sol_types::SolCall,
    ) -> Result<infertab_bindings::Mined, Error> {
        let sender = Sender { rpc, is_on_ledger: false, ..self.sender(wallet) };
        self.book.with_wallet(&self.name, async { Ok(sender.call_at(to, call).await?) }).await
    }

    /// The price of gas on `rpc`'s chain, for telling whether a transaction pays for itself. It is
    /// zero where the operator has set `gas_multiple` to zero.
    pub async fn gas_price(&self, rpc: &Rpc) -> Result<Amount, Error> {
        if self.claims.gas_multiple == 0 {
            return Ok(Amount::ZERO);
        }
        let price = rpc.node().get_gas_price().await.map_err(|error| rpc.explain(error))?;
        Ok(Amount::from_units(price))
    }

    /// The same on the ledger's chain, in the ledger's currency.
    pub(crate) async fn ledger_gas_price(&self) -> Result<Amount, Error> {
        Ok(self.gas_price(self.chain.rpc()).await?.at(self.coin_price()?))
    }

    /// What one of the coins that pay for gas is worth in the ledger's currency.
    pub(crate) fn coin_price(&self) -> Result<Amount, Error> {
        let (chain, coin) = (&self.chain, self.chain.gas_currency());
        if chain.token().is_none() {
            return Ok(Amount::COIN);
        }
        let usual = coin.rough_dollars().filter(|_| chain.currency().is_dollar());
        self.claims.coin_price.map(|price| price.0).or(usual).ok_or_else(|| Error::Unsupported {
            setting: "coin_price",
            reason: format!(
                "gas is paid in {coin} and fees in {0}. Set it under [claims] to what 1 of the first is worth in {0}",
                chain.currency()
            ),
        })
    }

    /// Claims at the routine interval, and sooner when a refund or the end of a grant would put
    /// fees out of reach. While the book has nothing to claim or pay out, it makes no RPC call.
    pub(crate) async fn keep_claiming(&self, wallet: &dyn Wallet, watch: &Watch) {
        let (mut last_routine, mut setbacks, mut paid_out) = (Instant::now(), 0, None);
        let longest_pause =
            Duration::from_secs(60).min(Duration::from_secs(self.chain.lock_time()) / 10);
        loop {
            sleep(watch.poll().max(longest_pause.min(Duration::from_secs(setbacks)))).await;
            let routine = last_routine.elapsed() >= seconds(self.claims.interval_seconds);
            let now = self.moment(watch.view().head).now;
            match self.claim_what_is_due(wallet, now, routine, &mut paid_out).await {
                Ok(report) => {
                    setbacks = if report.skipped > 0 { setbacks + 1 } else { 0 };
                    last_routine = if routine { Instant::now() } else { last_routine };
                }
                Err(error) => {
                    tracing::error!(%error, "cannot claim");
                    self.metrics.claim_failures.inc();
                    setbacks += 1;
                }
            }
        }
    }

    async fn claim_what_is_due(
        &self,
        wallet: &dyn Wallet,
        now: u64,
        routine: bool,
        paid_out: &mut Option<IncomeMark>,
    ) -> Result<ClaimReport, Error> {
        if !routine && self.book.to_claim_by(now).await?.is_empty() {
            return Ok(ClaimReport::default());
        }
        self.book
            .with_wallet(&self.name, async {
                let urgent = self.round(wallet, Round::Urgent, now).await?;
                if routine {
                    self.round(wallet, Round::Routine, u64::MAX).await?;
                    self.pay_out(wallet, paid_out).await?;
                }
                Ok(urgent)
            })
            .await
    }

    async fn round(
        &self,
        wallet: &dyn Wallet,
        round: Round,
        by: u64,
    ) -> Result<ClaimReport, Error> {
        let mut report = ClaimReport::default();
        let users = self.book.to_claim_by(by).await?;
        if users.is_empty() {
            return Ok(report);
        }
        let gas_price = match round {
            Round::All => Amount::ZERO,
            _ => self.ledger_gas_price().await?,
        };
        let mut rows = Vec::new();
        let mut groups = users.chunks(BATCH).peekable();
        while let Some(users) = groups.next() {
            let view = self.latest().await?;
            let found = stream::iter(users.to_vec())
                .map(|user| self.rows_of(user, round, gas_price, view))
                .buffered(READS_AT_ONCE);
            rows.extend(found.try_concat().await?);
            while rows.len() >= BATCH || (groups.peek().is_none() && !rows.is_empty()) {
                let batch: Vec<Row> = rows.drain(..rows.len().min(BATCH)).collect();
                let (amount, gas) = amount_and_gas(&batch);
                if round != Round::Routine || self.is_worth(amount, gas, gas_price) {
                    // A routine batch is the provider's own choice, and counts against nobody.
                    let blamed = gas_price * (round == Round::Urgent).into();
                    self.send_batch(wallet, &batch, blamed, &mut report).await?;
                }
            }
        }
        Ok(report)
    }

    async fn rows_of(
        &self,
        user: Address,
        round: Round,
        gas_price: Amount,
        view: View,
    ) -> Result<Vec<Row>, Error> {
        let (at, scope) = (self.moment(view.head), || Scope::user(user));
        let pick = move |account: &mut Account, _: &mut _| match round {
            Round::Urgent => account.review(gas_price, at),
            Round::Routine | Round::All => account.rows(at),
        };
        // The book alone rules most users out, at no cost in RPC calls.
        let can_wait = match round {
            Round::Routine => {
                let collectable = self.book.account(scope(), at).await?.collectable(at);
                collectable < self.claims.minimum.0
                    || !self.is_worth(collectable, ROW_GAS, gas_price)
            }
            Round::Urgent => self.book.update(scope(), at, pick).await?.is_empty(),
            Round::All => false,
        };
        if can_wait {
            return Ok(Vec::new());
        }
        self.refresh(user, Vec::new(), view).await?;
        let mut rows = self.book.update(scope(), at, pick).await?;
        rows.retain(|row| round != Round::Routine || self.is_worth(row.amount, row.gas, gas_price));
        Ok(rows)
    }

    /// Each user is held to account for their rows' gas, at the price `blamed`.
    pub(super) async fn send_batch(
        &self,
        wallet: &dyn Wallet,
        batch: &[Row],
        blamed: Amount,
        report: &mut ClaimReport,
    ) -> Result<(), Error> {
        let rows = batch.iter().map(|row| row.claim.clone()).collect();
        let receipt = self.sender(wallet).call(InferenceServing::claimCall { rows }).await?;
        let paid: HashMap<B256, Amount> = receipt
            .events(self.chain.serving())
            .map(|paid: InferenceServing::Claimed| (paid.grant, abi::amount(paid.amount)))
            .collect();
        for skipped in receipt.events::<InferenceServing::ClaimSkipped>(self.chain.serving()) {
            report.skipped += 1;
            tracing::warn!(grant = %skipped.grant, reason = ?skipped.reason, "the contract skipped a claim");
        }
        let users: Vec<&[Row]> = batch.chunk_by(|a, b| a.claim.user == b.claim.user).collect();
        let claimed = paid.values().copied().sum();
        tracing::info!(%claimed, users = users.len(), transaction = %receipt.transaction_hash, "claimed");
        self.metrics.claimed.inc_by(metrics::coins(claimed));
        report.claimed += claimed;
        report.grants += paid.len() as u64;
        report.transactions.push(receipt.transaction_hash);

        // Before the chain is read again, since that can fail.
        let at = self.moment(Head::default());
        let noted = users.iter().map(|rows| {
            let paid = rows.iter().filter_map(|row| paid.get(&row.grant)).copied().sum();
            let cost = blamed * amount_and_gas(*rows).1;
            let note = move |account: &mut Account, _: &mut _| account.note_claim(paid, cost);
            self.book.update(Scope::user(rows[0].claim.user), at, note)
        });
        try_join_all(noted).await?;

        let view = self.latest().await?;
        let users: Vec<Address> = users.iter().map(|rows| rows[0].claim.user).collect();
        let refreshed = stream::iter(users)
            .map(|user| self.refresh(user, Vec::new(), view))
            .buffer_unordered(READS_AT_ONCE);
        refreshed.try_for_each(async |_| Ok(())).await
    }

    /// `paid_out` is where the book stood when no earnings were last left on chain.
    async fn pay_out(
        &self,
        wallet: &dyn Wallet,
        paid_out: &mut Option<IncomeMark>,
    ) -> Result<(), Error> {
        let Some(to) = self.claims.payout_address else { return Ok(()) };
        let mut mark = Some(self.book.income_mark().await?);
        if mark == *paid_out {
            return Ok(());
        }
        for serving in [self.chain.serving(), self.chain.tuning()] {
            let earnings = self.chain.earnings_in(serving, self.provider).await?;
            if earnings < self.chain.unit() {
                continue;
            }
            mark = None;
            let gas = self.chain.token().map_or(PAYOUT_GAS, |_| TOKEN_PAYOUT_GAS);
            if !self.is_worth(earnings, gas, self.ledger_gas_price().await?) {
                continue;
            }
            // A payout that cannot be made must not slow down the claims, and loses nothing.
            match self.sender(wallet).call_at(serving, InferenceServing::withdrawCall { to }).await
            {
                Ok(receipt) => {
                    tracing::info!(amount = %withdrawn(serving, &receipt), %to, "paid out")
                }
                Err(error) => tracing::error!(%error, "cannot pay out"),
            }
        }
        *paid_out = mark;
        Ok(())
    }

    fn is_worth(&self, amount: Amount, gas: u64, gas_price: Amount) -> bool {
        amount >= gas_price * gas * self.claims.gas_multiple
    }
}
