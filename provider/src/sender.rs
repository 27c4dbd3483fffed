//! Gets the provider's transactions mined, also when fees rise or an earlier one is stuck.
//!
//! Each of them is safe to send twice and safe to lose. So one that is stuck, even from an earlier
//! run, is simply replaced.

use std::time::Duration;

use alloy::{
    eips::BlockId,
    network::TransactionBuilder,
    primitives::{Address, TxHash},
    providers::Provider,
    rpc::types::TransactionRequest,
    sol_types::SolCall,
};
use infertab_bindings::{ChainError, Fees, Mined, Rpc, Wallet};
use tokio::time::{Instant, sleep};

/// Each raise is a quarter, so this ends at about nine times the market's fees.
const RAISES: u32 = 10;

pub(crate) struct Sender<'a> {
    pub(crate) rpc: &'a Rpc,
    pub(crate) serving: Address,
    pub(crate) wallet: &'a dyn Wallet,
    /// How long a transaction gets before it is replaced.
    pub(crate) patience: Duration,
}

impl Sender<'_> {
    pub(crate) async fn call(&self, call: impl SolCall) -> Result<Mined, ChainError> {
        self.call_at(self.serving, call).await
    }

    pub(crate) async fn call_at(
        &self,
        to: Address,
        call: impl SolCall,
    ) -> Result<Mined, ChainError> {
        let rpc = self.rpc;
        // A transaction that is already waiting may be someone's own, and gets its time too.
        let nonce = self.count(BlockId::latest()).await?;
        if self.count(BlockId::pending()).await? > nonce {
            self.wait_for_use(nonce).await;
        }
        let nonce = self.count(BlockId::latest()).await?;
        let request = TransactionRequest::default().to(to).with_input(call.abi_encode());
        let request =
            rpc.prepare(self.wallet.address(), request, BlockId::latest()).await?.nonce(nonce);

        let (mut fees, mut sent) = (rpc.fees().await?, Vec::new());
        for _ in 0..=RAISES {
            let used = match self.wallet.send(rpc, fees.apply(request.clone())).await {
                Ok(hash) => {
                    sent.push(hash);
                    self.wait_for_use(nonce).await
                }
                // The nonce is taken, or what holds it pays as much as this.
                Err(ChainError::Displaced) => self.count(BlockId::latest()).await? > nonce,
                Err(error) => return Err(error),
            };
            if used {
                return self.receipt(&sent).await;
            }
            tracing::warn!(nonce, "a transaction is stuck, and is sent again with higher fees");
            fees = raised(fees, rpc.fees().await?);
        }
        Err(sent.last().map_or(ChainError::Displaced, |hash| ChainError::Unconfirmed(*hash)))
    }

    async fn count(&self, block: BlockId) -> Result<u64, ChainError> {
        let rpc = self.rpc;
        rpc.node()
            .get_transaction_count(self.wallet.address())
            .block_id(block)
            .await
            .map_err(|error| rpc.explain(error))
    }

    /// Whether any transaction with this nonce was mined in time.
    async fn wait_for_use(&self, nonce: u64) -> bool {
        let (deadline, mut pause) = (Instant::now() + self.patience, Duration::from_millis(10));
        while Instant::now() < deadline {
            if self.count(BlockId::latest()).await.is_ok_and(|count| count > nonce) {
                return true;
            }
            sleep(pause).await;
            pause = Duration::from_secs(1).min(pause * 2);
        }
        false
    }

    /// The receipt of whichever of `sent` was mined. A node may count a transaction before it has one.
    async fn receipt(&self, sent: &[TxHash]) -> Result<Mined, ChainError> {
        for attempt in 1..=6 {
            for hash in sent {
                match self.rpc.mined(*hash).await {
                    Ok(Some(mined)) => return Ok(mined),
                    Err(failed @ ChainError::Failed(_)) => return Err(failed),
                    Ok(None) | Err(_) => {}
                }
            }
            sleep(Duration::from_millis(10) * attempt * attempt).await;
        }
        Err(ChainError::Displaced)
    }
}

/// Nodes take a replacement only when both fees rise by a tenth or so.
fn raised(fees: Fees, market: Fees) -> Fees {
    let raise = |fee: u128| fee.saturating_add(fee / 4 + 1);
    let tip = fees.tip.map(|tip| raise(tip).max(market.tip.unwrap_or(0)));
    Fees { most: raise(fees.most).max(market.most).max(tip.unwrap_or(0)), tip }
}
