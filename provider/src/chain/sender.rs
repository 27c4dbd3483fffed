//! Gets the provider's transactions mined, also when fees rise or an earlier one is stuck.
//!
//! Each of them is safe to send twice and safe to lose. So one that is stuck, even from an earlier
//! run, is simply replaced.

use std::time::Duration;

use alloy::{
    eips::BlockId,
    primitives::{Address, TxHash, keccak256},
    rpc::types::TransactionRequest,
    sol_types::SolCall,
};
use infertab_bindings::{
    AFTER_A_REFUSAL, ChainError, Mined, RESEND_EVERY, Rpc, Slot, Wallet,
    abi::{self, InferenceServing::Withdrawn},
    request,
};
use infertab_protocol::Amount;
use tokio::time::Instant;

use crate::{Accounts, accounts::book::Spent};

/// Each raise is a quarter, so this ends at about nine times the market's fees.
const RAISES: u32 = 10;

pub(crate) struct Sender<'a> {
    pub(crate) rpc: &'a Rpc,
    pub(crate) accounts: &'a Accounts,
    /// Whether `rpc` is the ledger's chain, whose transactions go into the book.
    pub(crate) is_on_ledger: bool,
    pub(crate) wallet: &'a dyn Wallet,
    /// How long a transaction gets before it is replaced.
    pub(crate) patience: Duration,
}

impl Sender<'_> {
    pub(crate) async fn call(&self, call: impl SolCall) -> Result<Mined, ChainError> {
        self.call_at(self.accounts.chain.serving(), call).await
    }

    pub(crate) async fn call_at(
        &self,
        to: Address,
        call: impl SolCall,
    ) -> Result<Mined, ChainError> {
        let (request, slot) = self.prepare(request(to, &call, Amount::ZERO)).await?;
        self.press(request, slot).await
    }

    /// Gives a transaction its nonce and gas limit, unless it would revert.
    pub(crate) async fn prepare(
        &self,
        request: TransactionRequest,
    ) -> Result<(TransactionRequest, Slot), ChainError> {
        let (rpc, from) = (self.rpc, self.wallet.address());
        let mut slot = rpc.first_slot(from).await?;
        // A transaction that is already waiting may be someone's own, and gets its time too.
        if rpc.count(from, BlockId::pending()).await? > slot.nonce {
            rpc.wait_for(slot, &[], self.patience).await.ok();
            slot = rpc.first_slot(from).await?;
        }
        Ok((rpc.prepare(from, request, slot.after.into()).await?.nonce(slot.nonce), slot))
    }

    pub(crate) async fn press(
        &self,
        request: TransactionRequest,
        slot: Slot,
    ) -> Result<Mined, ChainError> {
        let sent = self.raise_until_mined(request, slot).await;
        match &sent {
            _ if !self.is_on_ledger => {}
            Ok(mined) => self.note(mined).await,
            // That has cost gas too.
            Err(ChainError::Failed(hash)) => {
                if let Ok(Some(mined)) = self.rpc.receipt(*hash).await {
                    self.note(&mined).await;
                }
            }
            Err(_) => {}
        }
        sent
    }

    /// The transaction is mined, so a book that fails here must not make it look otherwise.
    async fn note(&self, mined: &Mined) {
        let Accounts { book, chain, clock, .. } = self.accounts;
        let mut paid = [chain.serving(), chain.tuning()]
            .into_iter()
            .flat_map(|at| mined.events::<Withdrawn>(at));
        let payout = paid.next().map(|event| (abi::amount(event.amount), event.to));
        let spent =
            Spent { hash: mined.transaction_hash, time: clock.now(), cost: mined.cost(), payout };
        if let Err(error) = book.note_transaction(&spent).await {
            tracing::warn!(%error, transaction = %spent.hash, "a transaction is missing from the reports");
        }
    }

    async fn raise_until_mined(
        &self,
        request: TransactionRequest,
        slot: Slot,
    ) -> Result<Mined, ChainError> {
        let rpc = self.rpc;
        let (mut fees, mut hashes) = (rpc.fees().await?, Vec::new());
        for _ in 0..=RAISES {
            if let Some(mined) = self.offer(fees.apply(request.clone()), slot, &mut hashes).await? {
                return Ok(mined);
            }
            tracing::warn!(nonce = slot.nonce, "a transaction is stuck, and is sent again");
            fees = rpc.raise(fees, rpc.fees().await.unwrap_or(fees)).unwrap_or(fees);
        }
        Err(hashes.last().map_or(ChainError::Displaced, |hash| ChainError::Unconfirmed(*hash)))
    }

    /// Sends at one price. `None` if that has not got any of `hashes` mined in time.
    async fn offer(
        &self,
        request: TransactionRequest,
        slot: Slot,
        hashes: &mut Vec<TxHash>,
    ) -> Result<Option<Mined>, ChainError> {
        let (rpc, deadline) = (self.rpc, Instant::now() + self.patience);
        let signed = self.wallet.signed_bytes(request.clone()).await?;
        hashes.extend(signed.as_ref().map(keccak256));
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let (sent, wait) = match &signed {
                Some(bytes) => (rpc.broadcast(slot.from, bytes).await, left.min(RESEND_EVERY)),
                None => {
                    let sent = self.wallet.send(rpc, request.clone()).await;
                    (sent.map(|hash| hashes.push(hash)), left)
                }
            };
            let wait = if sent.is_ok() { wait } else { AFTER_A_REFUSAL };
            match (rpc.wait_for(slot, hashes, wait).await?, sent) {
                (Some(mined), _) => return Ok(Some(mined)),
                (None, Ok(())) if Instant::now() < deadline => {}
                // What holds the nonce pays as much as this.
                (None, Ok(()) | Err(ChainError::InDoubt(_) | ChainError::Displaced)) => {
                    return Ok(None);
                }
                (None, Err(error)) => return Err(error),
            }
        }
    }
}
