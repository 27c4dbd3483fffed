//! Presses a transaction that was signed here until its nonce is used.

use std::time::Duration;

use alloy::{network::TransactionBuilder, rpc::types::TransactionRequest};

use crate::{
    ChainError, Fees, Mined, Sending,
    fate::{CONFIRMATION_WAIT, Fate, Polls},
    outbox::Sent,
};

/// Nodes lose transactions, so the same bytes go out again this often.
pub const RESEND_EVERY: Duration = Duration::from_secs(4);
/// After this many rounds, fees that the market has passed are raised.
const ROUNDS_PER_RAISE: u64 = 8;
/// How long a transaction that a node has refused is looked for on others.
pub const AFTER_A_REFUSAL: Duration = Duration::from_secs(1);

impl Sending<'_> {
    pub(crate) async fn look_at_signed(&self, sent: &Sent) -> Result<Option<Mined>, ChainError> {
        match self.rpc.fate(sent.slot(self.wallet.address()), &sent.hashes).await? {
            Fate::Mined(mined) => Ok(Some(mined)),
            Fate::Displaced => Err(ChainError::Displaced),
            Fate::Included if sent.refused => Err(ChainError::Unconfirmed(sent.hash())),
            Fate::Waiting | Fate::Included => Ok(None),
        }
    }

    /// One that is `resumed` has waited already, so its fees are looked at first.
    pub(crate) async fn press(&mut self, index: usize, resumed: bool) -> Result<Mined, ChainError> {
        let (rpc, from) = (self.rpc, self.wallet.address());
        let polls = Polls::over(CONFIRMATION_WAIT);
        for round in 0..CONFIRMATION_WAIT.as_secs() / RESEND_EVERY.as_secs() {
            if round % ROUNDS_PER_RAISE == 0 && (resumed || round > 0) {
                self.unstick(index).await.ok();
            }
            let sent = self.sent()[index].clone();
            let Some((bytes, ..)) = &sent.signed else { break };
            let refusal = rpc.broadcast(from, bytes).await.err();
            let refusal = refusal.filter(|error| !matches!(error, ChainError::InDoubt(_)));
            let patience = if refusal.is_some() { AFTER_A_REFUSAL } else { RESEND_EVERY };
            if let Some(mined) = rpc.wait_for(sent.slot(from), &sent.hashes, patience).await? {
                return Ok(mined);
            }
            if let Some(refusal) = refusal
                && !rpc.holds_any(&sent.hashes).await
            {
                self.sent()[index].refused = true;
                return Err(refusal);
            }
            if polls.is_over() {
                break;
            }
        }
        Err(ChainError::Unconfirmed(self.sent()[index].hash()))
    }

    /// Fills a gap before the transaction, or replaces it if the market has passed its fees.
    async fn unstick(&mut self, index: usize) -> Result<(), ChainError> {
        let (rpc, from, sent) = (self.rpc, self.wallet.address(), self.sent()[index].clone());
        let first = rpc.first_slot(from).await?;
        if first.nonce > sent.nonce {
            return Ok(());
        }
        let (free, market) = (rpc.past_waiting(first).await?.nonce, rpc.fees().await?);
        if free < sent.nonce {
            // What it queued behind was dropped. Moving it forward could get it mined twice.
            let nothing = TransactionRequest::default().from(from).to(from).gas_limit(21_000);
            let nothing = market.apply(nothing).with_chain_id(rpc.chain_id()).nonce(free);
            if let Some(bytes) = self.wallet.signed_bytes(nothing).await? {
                rpc.broadcast(from, &bytes).await?;
            }
        }
        let fees = sent.fees().filter(|fees: &Fees| fees.lag(market));
        if let Some(fees) = fees.and_then(|fees| rpc.raise(fees, market)) {
            let request = fees.apply(sent.request(from, rpc.chain_id())).nonce(sent.nonce);
            if let Some(bytes) = self.wallet.signed_bytes(request).await? {
                self.sent()[index].sign(bytes, fees);
                // Bytes that are not on record must not go out.
                self.save().await.inspect_err(|_| self.sent()[index] = sent)?;
            }
        }
        Ok(())
    }
}
