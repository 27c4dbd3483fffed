//! Turns the vouchers in the book into earnings.

use std::time::Duration;

use alloy::{primitives::TxHash, providers::Provider};
use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::{Chain, Mined, Wallet, abi, abi::InferenceServing};
use infertab_protocol::{Address, Amount};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{
    Error, Till, book::Scope, config::seconds, metrics, sender::Sender, till::View, watch::Watch,
};

const BATCH: usize = 50;
const READS_AT_ONCE: usize = 8;
/// Rough gas figures, for deciding what is worth it.
const TRANSACTION_GAS: u64 = 30_000;
const FIRST_ROW_GAS: u64 = 48_000;
const ROW_GAS: u64 = 22_000;
const PAYOUT_GAS: u64 = 60_000;
/// How many of one user's grants are claimed at a loss before the rest are given up.
const DUST_ROWS: usize = 8;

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
    /// Only what is worth its gas.
    Routine,
    /// What is about to get out of reach, whatever it is worth.
    Urgent,
    /// Everything, on the operator's word.
    All,
}

struct Row {
    claim: InferenceServing::Claim,
    due: Amount,
    gas: u64,
}

/// Pays all of a provider's earnings out to `to`, and returns how much that was.
pub async fn withdraw(chain: &Chain, wallet: &dyn Wallet, to: Address) -> Result<Amount, Error> {
    let mut paid = Amount::ZERO;
    for serving in [chain.serving(), chain.tuning()] {
        if !chain.earnings_in(serving, wallet.address()).await?.is_zero() {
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

impl Till {
    /// Claims all that is billed and signed for. It waits for its turn among the replicas, and
    /// never claims anything twice.
    pub async fn claim(&self, wallet: &dyn Wallet) -> Result<ClaimReport, Error> {
        self.book.with_wallet(&self.name, self.round(wallet, Round::All, u64::MAX)).await
    }

    pub(crate) fn sender<'a>(&'a self, wallet: &'a dyn Wallet) -> Sender<'a> {
        // Several raises must fit into the lock time.
        let patience = seconds(self.claims.resend_seconds)
            .min(Duration::from_secs(self.chain.lock_time()) / 5);
        Sender { rpc: self.chain.rpc(), serving: self.chain.serving(), wallet, patience }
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
        let sender = Sender { rpc, ..self.sender(wallet) };
        self.book.with_wallet(&self.name, async { Ok(sender.call_at(to, call).await?) }).await
    }

    /// Claims at the routine interval, and at once when a refund or the end of a grant would put
    /// fees out of reach.
    pub(crate) async fn keep_claiming(&self, wallet: &dyn Wallet, watch: &Watch) {
        let (mut last_routine, mut setbacks) = (Instant::now(), 0);
        let longest_pause =
            Duration::from_secs(60).min(Duration::from_secs(self.chain.lock_time()) / 10);
        loop {
            sleep(watch.poll().max(longest_pause.min(Duration::from_secs(setbacks)))).await;
            let routine = last_routine.elapsed() >= seconds(self.claims.interval_seconds);
            match self.claim_what_is_due(wallet, self.moment(watch.view().head).now, routine).await
            {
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
    ) -> Result<ClaimReport, Error> {
        if !routine && self.book.to_claim_by(now).await?.is_empty() {
            return Ok(ClaimReport::default());
        }
        self.book
            .with_wallet(&self.name, async {
                let urgent = self.round(wallet, Round::Urgent, now).await?;
                if routine {
                    self.round(wallet, Round::Routine, u64::MAX).await?;
                    self.pay_out(wallet).await?;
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
        let gas_price = self.gas_price().await?;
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
                let gas = TRANSACTION_GAS + batch.iter().map(|row| row.gas).sum::<u64>();
                if round != Round::Routine
                    || self.is_worth(batch.iter().map(|row| row.due).sum(), gas, gas_price)
                {
                    self.send_batch(wallet, batch, &mut report).await?;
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
        let at = self.moment(view.head);
        if round == Round::Routine {
            // The book alone rules most users out, at no cost in RPC calls.
            let collectable = self.book.account(Scope::user(user), at).await?.collectable(at);
            if collectable < self.claims.minimum.0
                || !self.is_worth(collectable, ROW_GAS, gas_price)
            {
                return Ok(Vec::new());
            }
        }
        if self.refresh(user, Vec::new(), view).await?.collectable(at).is_zero() {
            return Ok(Vec::new());
        }
        let mut rows = self
            .book
            .update(Scope::user(user), at, move |account, _| {
                account.allot_rest(at);
                if round == Round::Urgent {
                    account.waive_dust(gas_price * FIRST_ROW_GAS, DUST_ROWS, at);
                }
                let due = account.claimable_lines(at).filter(|line| !line.due().is_zero());
                due.map(|line| Row {
                    claim: InferenceServing::Claim::new(
                        &line.payment,
                        line.target(),
                        line.registered,
                    ),
                    due: line.due(),
                    gas: if line.registered { ROW_GAS } else { FIRST_ROW_GAS },
                })
                .collect::<Vec<_>>()
            })
            .await?;
        rows.retain(|row| round != Round::Routine || self.is_worth(row.due, row.gas, gas_price));
        Ok(rows)
    }

    async fn send_batch(
        &self,
        wallet: &dyn Wallet,
        batch: Vec<Row>,
        report: &mut ClaimReport,
    ) -> Result<(), Error> {
        let mut users: Vec<Address> = batch.iter().map(|row| row.claim.user).collect();
        users.dedup();
        let rows = batch.into_iter().map(|row| row.claim).collect();
        let receipt = self.sender(wallet).call(InferenceServing::claimCall { rows }).await?;
        let mut claimed = Amount::ZERO;
        for paid in receipt.events::<InferenceServing::Claimed>(self.chain.serving()) {
            report.grants += 1;
            claimed += abi::amount(paid.amount);
        }
        for skipped in receipt.events::<InferenceServing::ClaimSkipped>(self.chain.serving()) {
            report.skipped += 1;
            tracing::warn!(grant = %skipped.grant, reason = ?skipped.reason, "the contract skipped a claim");
        }
        tracing::info!(%claimed, users = users.len(), transaction = %receipt.transaction_hash, "claimed");
        self.metrics.claimed.inc_by(metrics::coins(claimed));
        report.claimed += claimed;
        report.transactions.push(receipt.transaction_hash);

        let view = self.latest().await?;
        let refreshed = stream::iter(users)
            .map(|user| self.refresh(user, Vec::new(), view))
            .buffer_unordered(READS_AT_ONCE);
        refreshed.try_for_each(async |_| Ok(())).await
    }

    async fn pay_out(&self, wallet: &dyn Wallet) -> Result<(), Error> {
        let Some(to) = self.claims.payout_address else { return Ok(()) };
        for serving in [self.chain.serving(), self.chain.tuning()] {
            let earnings = self.chain.earnings_in(serving, self.provider).await?;
            if earnings.is_zero() || !self.is_worth(earnings, PAYOUT_GAS, self.gas_price().await?) {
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
        Ok(())
    }

    async fn gas_price(&self) -> Result<Amount, Error> {
        let rpc = self.chain.rpc();
        Ok(Amount::from_units(
            rpc.node().get_gas_price().await.map_err(|error| rpc.explain(error))?,
        ))
    }

    fn is_worth(&self, amount: Amount, gas: u64, gas_price: Amount) -> bool {
        amount >= gas_price * gas * self.claims.gas_multiple
    }
}
