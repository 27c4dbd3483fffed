//! Turns the vouchers in the book into earnings.

use std::time::Duration;

use alloy::primitives::TxHash;
use infertab_bindings::{Chain, Wallet, abi, abi::InferenceServing};
use infertab_protocol::{Address, Amount};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{Claims, Error, Till, watch::Watch};

const BATCH: usize = 50;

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

/// Pays all of a provider's earnings out to `to`, and returns how much that was.
pub async fn withdraw(chain: &Chain, wallet: &dyn Wallet, to: Address) -> Result<Amount, Error> {
    if chain.earnings(wallet.address()).await?.is_zero() {
        return Ok(Amount::ZERO);
    }
    let receipt = chain.call_serving(wallet, InferenceServing::withdrawCall { to }).await?;
    Ok(receipt
        .decoded_log::<InferenceServing::Withdrawn>()
        .map(|log| abi::amount(log.amount))
        .unwrap_or_default())
}

impl Till {
    /// Claims all that is billed and signed for. Running it twice, or beside the gateway, never
    /// claims anything twice.
    pub async fn claim(&self, wallet: &dyn Wallet) -> Result<ClaimReport, Error> {
        self.claim_from(wallet, &self.book.to_claim_by(u64::MAX).await?, Amount::ZERO).await
    }

    async fn claim_from(
        &self,
        wallet: &dyn Wallet,
        users: &[Address],
        minimum: Amount,
    ) -> Result<ClaimReport, Error> {
        let mut report = ClaimReport::default();
        for users in users.chunks(BATCH) {
            let head = self.chain.rpc().head().await?;
            let at = self.moment(head);
            let mut rows = Vec::new();
            for &user in users {
                if self.refresh(user, head).await?.collectable(at)
                    < minimum.max(Amount::from_units(1))
                {
                    continue;
                }
                let mut page = self.book.page(user, None).await?;
                page.account.allot_rest(at);
                let account = page.commit(at).await?;
                let due = account.claimable_lines(at).filter(|line| line.allotted > line.claimed);
                rows.extend(due.map(|line| {
                    InferenceServing::Claim::new(&line.payment, line.allotted, line.registered)
                }));
            }
            for rows in rows.chunks(BATCH) {
                self.send_batch(wallet, rows, &mut report).await?;
            }
        }
        Ok(report)
    }

    async fn send_batch(
        &self,
        wallet: &dyn Wallet,
        rows: &[InferenceServing::Claim],
        report: &mut ClaimReport,
    ) -> Result<(), Error> {
        let receipt = self
            .chain
            .call_serving(wallet, InferenceServing::claimCall { rows: rows.into() })
            .await?;
        report.transactions.push(receipt.transaction_hash);
        for log in receipt.logs() {
            if let Ok(paid) = log.log_decode::<InferenceServing::Claimed>() {
                report.grants += 1;
                report.claimed += abi::amount(paid.data().amount);
            } else if let Ok(skipped) = log.log_decode::<InferenceServing::ClaimSkipped>() {
                report.skipped += 1;
                tracing::warn!(grant = %skipped.data().grant, reason = ?skipped.data().reason, "the contract skipped a claim");
            }
        }
        let head = self.chain.rpc().head().await?;
        for rows in rows.chunk_by(|a, b| a.user == b.user) {
            self.refresh(rows[0].user, head).await?;
        }
        Ok(())
    }

    /// Claims at the routine interval, and at once when a refund or the end of a grant would put
    /// fees out of reach.
    pub(crate) async fn keep_claiming(
        &self,
        wallet: &dyn Wallet,
        watch: &Watch,
        policy: Claims,
        poll: Duration,
    ) {
        let setback = Duration::from_secs(60).min(Duration::from_secs(self.chain.lock_time()) / 10);
        let mut last_routine = Instant::now();
        loop {
            sleep(poll).await;
            let routine = last_routine.elapsed().as_secs() >= policy.interval_seconds;
            let round = async {
                let urgent = self.book.to_claim_by(self.moment(watch.head()).now).await?;
                if routine && urgent.is_empty() {
                    last_routine = Instant::now();
                    return self
                        .claim_from(
                            wallet,
                            &self.book.to_claim_by(u64::MAX).await?,
                            policy.minimum.0,
                        )
                        .await;
                }
                self.claim_from(wallet, &urgent, Amount::ZERO).await
            };
            match round.await {
                Ok(report) if report.transactions.is_empty() => {}
                Ok(report) => {
                    tracing::info!(claimed = %report.claimed, grants = report.grants, "claimed");
                    if report.skipped > 0 {
                        sleep(setback).await;
                    }
                }
                Err(error) => {
                    tracing::error!(%error, "cannot claim");
                    sleep(setback).await;
                }
            }
        }
    }
}
